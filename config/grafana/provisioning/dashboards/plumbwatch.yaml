apiVersion: 1
providers:
  - name: Plumbwatch
    folder: Plumbwatch
    type: file
    options:
      path: /var/lib/grafana/dashboards
