backend: dask  # needs the cluster extra, and the same phasorlens on every worker
address: null  # of the scheduler, as tcp://HOST:8786
