apiVersion: 1
datasources:
  - name: Plumbwatch
    uid: plumbwatch
    type: influxdb
    access: proxy
    url: $INFLUXDB_URL
    isDefault: true
    jsonData:
      dbName: plumbwatch
      httpMode: POST
      # For InfluxDB 2 and 3, add these:
      # httpHeaderName1: Authorization
    # secureJsonData:
    #   httpHeaderValue1: Token $INFLUXDB_TOKEN
