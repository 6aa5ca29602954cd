apiVersion: 1
datasources:
  - name: InfluxDB
    uid: rtident-influxdb
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData: {version: Flux, organization: lab, defaultBucket: rtident}
    secureJsonData: {token: $INFLUX_TOKEN}
