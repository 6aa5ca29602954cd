apiVersion: 1
providers:
  - name: rtident
    type: file
    options: {path: /dashboards}
