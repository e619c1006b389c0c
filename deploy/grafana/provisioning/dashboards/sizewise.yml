apiVersion: 1
providers:
  - name: Sizewise
    type: file
    options:
      path: $DASHBOARDS_PATH
