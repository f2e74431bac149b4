# Prometheus and Grafana, beside a running node:  docker compose up -d,  then http://127.0.0.1:3000/ as admin / admin.
# Untried: its form has been checked, but it has never been started.
#
# Both use the host's network, where the daemon's metrics and the mesh are, and listen on its loopback alone.
name: crelay-tun

services:
  prometheus:
    image: prom/prometheus:v2.53.0
    network_mode: host
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:10.4.2
    network_mode: host
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/crelay-tun/crelay-tun.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/crelay-tun.json:/var/lib/grafana/dashboards/crelay-tun/crelay-tun.json:ro
      - grafana:/var/lib/grafana

volumes:
  prometheus:
  grafana:
