# Scrapes one xorcast server, which speaks for all of its sites. See docs/guides/monitoring.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules look for this name.
  - job_name: xorcast
    static_configs:
      - targets: ["127.0.0.1:8700"]
    # For a server that has a token. A site's key does not open /metrics.
    # authorization:
    #   credentials_file: /etc/prometheus/xorcast-token
    # For one that has --tls-cert.
    # scheme: https
