name: ieee68
scenarios: [fault29, outage_25-26]
order: null  # 6: sixth-order machines with AVRs, in the place of classical ones
