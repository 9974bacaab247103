name: ieee118
scenarios: []
