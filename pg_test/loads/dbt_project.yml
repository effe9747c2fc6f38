name: loads
profile: loads
flags:
  send_anonymous_usage_stats: false
on-run-end:
  - SELECT pricing.refresh_dataset(name) FROM pricing.datasets
