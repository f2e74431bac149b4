# promtool test rules crelay-tun.rules.test.yml
# In each case the node "bad" must raise the alert, and the node "good" must not.
rule_files: [crelay-tun.rules.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="crelay-tun", instance="good"}'
        values: 1x10 0 1x30
      - series: 'up{job="crelay-tun", instance="bad"}'
        values: 1x10 0x30
    alert_rule_test:
      - alertname: CrelayDaemonDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: critical}
            exp_annotations:
              summary: "bad does not answer. See its neighbours' links, then its journal."

  - interval: 1m
    input_series:
      - series: 'crelay_radio_up{job="crelay-tun", instance="good"}'
        values: 1x11 0 1x30
      - series: 'crelay_radio_up{job="crelay-tun", instance="bad"}'
        values: 1x10 0x30
    alert_rule_test:
      - alertname: CrelayRadioAway
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: critical}
            exp_annotations:
              summary: "bad has lost an adapter. Run crelay-tun doctor there."

  - interval: 1m
    input_series:
      - series: 'crelay_link_up{job="crelay-tun", instance="good", over="wire", via="eth0"}'
        values: 1x11 0x5 1x30
      - series: 'crelay_link_up{job="crelay-tun", instance="bad", over="radio", via="wlan1"}'
        values: 1x40
      - series: 'crelay_link_up{job="crelay-tun", instance="bad", over="wire", via="eth0"}'
        values: 1x2 0x38
    alert_rule_test:
      - alertname: CrelayLinkDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, over: wire, via: eth0, severity: warning}
            exp_annotations:
              summary: "bad cannot use its wire eth0. crelay-tun status says why."

  - interval: 1m
    input_series:
      - series: 'crelay_reachable_nodes{job="crelay-tun", instance="good"}'
        values: 0x2 1x40
      - series: 'crelay_reachable_nodes{job="crelay-tun", instance="bad"}'
        values: 0x40
    alert_rule_test:
      - alertname: CrelayNodeIsolated
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: critical}
            exp_annotations:
              summary: "bad reaches no other node. Compare its channel and key with theirs."

  - interval: 1m
    input_series:
      - series: 'crelay_lost_nodes{job="crelay-tun", instance="good"}'
        values: 0x20 1x3 0x20
      - series: 'crelay_lost_nodes{job="crelay-tun", instance="bad"}'
        values: 0x10 2x30
      - series: 'crelay_air_full{job="crelay-tun", instance="good", via="wlan1"}'
        values: 1x20 0x20
      - series: 'crelay_air_full{job="crelay-tun", instance="bad", via="wlan1"}'
        values: 1x40
    alert_rule_test:
      - alertname: CrelayAirFull
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, via: wlan1, severity: warning}
            exp_annotations:
              summary: "The air on wlan1 of bad stays full. Status there names the senders."
      - alertname: CrelayNodesMissing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad has lost 2 nodes. Run status there."

  - interval: 1m
    input_series:
      - series: 'crelay_neighbour_erasure_ratio{job="crelay-tun", instance="good", direction="in", neighbour="a"}'
        values: 0.1x40
      - series: 'crelay_neighbour_erasure_ratio{job="crelay-tun", instance="good", direction="in", neighbour="b"}'
        values: 0.9x40
      - series: 'crelay_neighbour_erasure_ratio{job="crelay-tun", instance="bad", direction="in", neighbour="a"}'
        values: 0.8x40
      - series: 'crelay_neighbour_erasure_ratio{job="crelay-tun", instance="bad", direction="in", neighbour="b"}'
        values: 0.9x40
    alert_rule_test:
      - alertname: CrelayNoGoodLink
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad misses most frames even from its best neighbour. Check its antenna, or lower the rate."

  - interval: 1m
    input_series:
      - series: 'crelay_problems{job="crelay-tun", instance="good"}'
        values: 1x5 0x30
      - series: 'crelay_problems{job="crelay-tun", instance="bad"}'
        values: 1x40
    alert_rule_test:
      - alertname: CrelayProblemReported
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad reports a problem. crelay-tun status gives the remedy."

  - interval: 1m
    input_series:
      - series: 'crelay_uptime_seconds{job="crelay-tun", instance="good"}'
        values: 0+60x10 0+60x20
      - series: 'crelay_uptime_seconds{job="crelay-tun", instance="bad"}'
        values: 0+60x4 0+60x4 0+60x4 0+60x4
    alert_rule_test:
      - alertname: CrelayRestarting
        eval_time: 19m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad keeps restarting. See its journal and its power supply."

  - interval: 1m
    input_series:
      - series: 'crelay_rejected_frames_total{job="crelay-tun", instance="good", reason="forged"}'
        values: 0+60x40
      - series: 'crelay_rejected_frames_total{job="crelay-tun", instance="bad", reason="forged"}'
        values: 0+6000x40
    alert_rule_test:
      - alertname: CrelayForgedFrames
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning, reason: forged}
            exp_annotations:
              summary: "bad keeps rejecting frames that bear the mesh's name. Look for a hostile transmitter."

  - interval: 1m
    input_series:
      - series: 'process_cpu_seconds_total{job="crelay-tun", instance="good"}'
        values: 0+30x40
      - series: 'process_cpu_seconds_total{job="crelay-tun", instance="bad"}'
        values: 0+59x40
    alert_rule_test:
      - alertname: CrelayCpuBound
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad is limited by its CPU. Check that status does not show the reference codec."

  - interval: 1m
    input_series:
      - series: 'crelay_path_undelivered{job="crelay-tun", instance="good", destination="3a57", destination_name="pump"}'
        values: 0x18 1 1
      - series: 'crelay_path_undelivered{job="crelay-tun", instance="bad", destination="3a57", destination_name="pump"}'
        values: 1x20
    alert_rule_test:
      - alertname: CrelayNothingDelivered
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: critical, destination: 3a57, destination_name: pump}
            exp_annotations:
              summary: "bad has a route to pump (3a57), and delivers nothing. crelay-tun status says why."

  - interval: 1m
    input_series:
      - series: 'crelay_duplicate_id{job="crelay-tun", instance="good"}'
        values: 0x18 1 1
      - series: 'crelay_duplicate_id{job="crelay-tun", instance="bad"}'
        values: 1x20
    alert_rule_test:
      - alertname: CrelayDuplicateId
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: critical}
            exp_annotations:
              summary: "bad shares its id with another node. Give one of them a new machine-id."

  - interval: 1m
    input_series:
      - series: 'crelay_cpu_overloaded{job="crelay-tun", instance="good"}'
        values: 0x18 1 1
      - series: 'crelay_cpu_overloaded{job="crelay-tun", instance="bad"}'
        values: 1x20
    alert_rule_test:
      - alertname: CrelayCpuOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: crelay-tun, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad cannot keep up with its traffic. Look for other busy programs, and for throttling."
