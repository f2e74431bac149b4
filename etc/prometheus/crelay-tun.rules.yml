# Each alert is one measure and one comparison at its end, so that the measure can be graphed by itself.
groups:
  - name: crelay-tun
    rules:
      - alert: CrelayDaemonDown
        expr: up{job="crelay-tun"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See its neighbours' links, then its journal."

      - alert: CrelayRadioAway
        expr: crelay_radio_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost an adapter. Run crelay-tun doctor there."

      # The mesh may hide it well, until the other link fails too.
      - alert: CrelayLinkDown
        expr: crelay_link_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its {{ $labels.over }} {{ $labels.via }}. crelay-tun status says why."

      - alert: CrelayNodeIsolated
        expr: crelay_reachable_nodes == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no other node. Compare its channel and key with theirs."

      - alert: CrelayNothingDelivered
        expr: crelay_path_undelivered > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a route to {{ $labels.destination_name }} ({{ $labels.destination }}), and delivers nothing. crelay-tun status says why."

      - alert: CrelayDuplicateId
        expr: crelay_duplicate_id > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} shares its id with another node. Give one of them a new machine-id."

      - alert: CrelayCpuOverloaded
        expr: avg_over_time(crelay_cpu_overloaded[10m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with its traffic. Look for other busy programs, and for throttling."

      - alert: CrelayNodesMissing
        expr: crelay_lost_nodes > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $value }} nodes. Run status there."

      - alert: CrelayAirFull
        expr: avg_over_time(crelay_air_full[30m]) > 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The air on {{ $labels.via }} of {{ $labels.instance }} stays full. Status there names the senders."

      # A poor link is no fault while there is a better one: weak links are where overhearing pays.
      - alert: CrelayNoGoodLink
        expr: min by (job, instance) (crelay_neighbour_erasure_ratio{direction="in"}) > 0.7
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses most frames even from its best neighbour. Check its antenna, or lower the rate."

      - alert: CrelayProblemReported
        expr: crelay_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports a problem. crelay-tun status gives the remedy."

      - alert: CrelayRestarting
        expr: resets(crelay_uptime_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. See its journal and its power supply."

      - alert: CrelayForgedFrames
        expr: rate(crelay_rejected_frames_total{reason="forged"}[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting frames that bear the mesh's name. Look for a hostile transmitter."

      - alert: CrelayCpuBound
        expr: rate(process_cpu_seconds_total{job="crelay-tun"}[5m]) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is limited by its CPU. Check that status does not show the reference codec."
