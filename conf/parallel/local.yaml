backend: local  # this machine; workers= says how many of its cores
address: null
