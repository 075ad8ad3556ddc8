# Prometheus alert rules. Scrape every node, with the token of a client that has the admin role.
groups:
  - name: have-broker
    rules:
      - alert: HaveBrokerDown
        # No node can be scraped. The rules below are silent then, as they have no data.
        expr: absent(have_store_up)
        for: 1m
        annotations:
          summary: "The broker is down or cannot be scraped: hospital status may be stale"

      - alert: HaveNodeDown
        # A target counts as a node if it gave our metrics in the last week, whatever its job.
        expr: up == 0 and on (job, instance) count_over_time(have_store_up[7d])
        for: 1m
        annotations:
          summary: "Broker node {{ $labels.instance }} is down"

      - alert: HaveSubscriberDown
        # Unreachable, or attached to no node. An attached one is detached at the other nodes.
        expr: |
          max by (client) (have_subscriptions{state="unreachable"}) > 0
          or (
            max by (client) (have_subscriptions{state="detached"}) > 0
            unless max by (client) (have_subscriptions{state=~"attached|deferred"}) > 0
          )
        for: 2m
        annotations:
          summary: "{{ $labels.client }} is not receiving hospital status"

      - alert: HaveChangeUndelivered
        expr: have_oldest_undelivered_seconds > 60
        annotations:
          summary: "A change has waited {{ $value | humanizeDuration }} for {{ $labels.client }}"

      - alert: HaveFacilitiesOverdue
        expr: max(have_facilities_overdue) > 0
        for: 15m
        annotations:
          summary: "{{ $value }} facilities have stopped reporting"

      - alert: HaveStoreFailing
        expr: min_over_time(have_store_up[2m]) == 0
        annotations:
          summary: "The broker cannot store reports, and is refusing them"

      - alert: HaveFeedFailing
        expr: have_feed_up == 0
        for: 10m
        annotations:
          summary: "Feed {{ $labels.feed }} is failing"

      - alert: HaveCertificateExpiring
        expr: have_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: "The certificate in {{ $labels.setting }} has under 30 days left, or has expired"

      - alert: HaveAlertFailing
        expr: have_alert_up == 0
        for: 5m
        annotations:
          summary: "Alert {{ $labels.alert }} cannot be sent to its address {{ $labels.to }}"
