global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the KEDA queries select this name.
  - job_name: flowq
    authorization:
      # Holds the farm's read-only token.
      credentials_file: read-token
    static_configs:
      # Every coordinator reports the whole farm, so in Kubernetes the service will do: flowq-coordinator.flowq:7777.
      - targets: ["127.0.0.1:7777"]
