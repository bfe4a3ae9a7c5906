# For `promtool test rules`. Each alert is quiet at first, then fires.
rule_files: [../../deploy/charts/gitlab-feature-flags-operator/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'glff_last_sync_timestamp_seconds{namespace="a",name="stuck"}', values: 0x60}
      - {series: 'glff_last_sync_timestamp_seconds{namespace="a",name="fine"}', values: 0+60x60}
      - {series: 'glff_resource_ready{namespace="a",name="stuck",reason="Unauthorized"}', values: 0x60}
      - {series: 'glff_resource_ready{namespace="a",name="paused",reason="Suspended"}', values: 0x60}
      - {series: 'glff_resource_ready{namespace="a",name="fine",reason="Synced"}', values: 1x60}
      - {series: 'glff_workloads_behind{namespace="a",name="stuck"}', values: 2x60}
      - {series: 'glff_workloads_behind{namespace="a",name="fine"}', values: 1x20 0x40}
      - {series: 'glff_resource_delivered{namespace="a",name="stuck",reason="RolloutFailed"}', values: _x20 0x40}
      - {series: 'glff_resource_delivered{namespace="a",name="fine",reason="InProgress"}', values: 0x60}
      - {series: 'glff_resource_delivered{namespace="a",name="held",reason="Reverted"}', values: _x20 0x40}
      - {series: 'glff_pin_timestamp_seconds{namespace="a",name="fine",key="FF_OLD"}', values: -85000x60}
      - {series: 'glff_pin_timestamp_seconds{namespace="a",name="fine",key="FF_NEW"}', values: 0x60}
      - {series: 'glff_pin_timestamp_seconds{namespace="a",name="fine",key="FF_GATE"}', values: -85000x60}
      - {series: 'glff_pin_by_annotation{namespace="a",name="fine",key="FF_OLD"}', values: 1x60}
      - {series: 'glff_pin_by_annotation{namespace="a",name="fine",key="FF_NEW"}', values: 1x60}
      - {series: 'glff_token_expiry_timestamp_seconds{store="soon"}', values: 1210800x60}
      - {series: 'glff_token_expiry_timestamp_seconds{store="later"}', values: 9000000x60}
      - {series: 'glff_leader{pod="one"}', values: 1x20 0x40}
      - {series: 'glff_leader{pod="two"}', values: 0x60}
      - {series: 'glff_certificate_expiry_timestamp_seconds{pod="one"}', values: 606000x60}
      - {series: 'glff_certificate_expiry_timestamp_seconds{pod="starting"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 30m, alertname: GlffSyncStale}
      - {eval_time: 10m, alertname: GlffResourceNotReady}
      - {eval_time: 25m, alertname: GlffWorkloadsBehind}
      - {eval_time: 15m, alertname: GlffRolloutFailed}
      - {eval_time: 15m, alertname: GlffFlagReverted}
      - {eval_time: 30m, alertname: GlffTokenExpiring}
      - {eval_time: 22m, alertname: GlffNoLeader}
      - {eval_time: 30m, alertname: GlffCertificateExpiring}
      - eval_time: 50m
        alertname: GlffSyncStale
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: stuck}
            exp_annotations:
              summary: a/stuck has not had an answer from GitLab for a long time
              runbook_url: docs/operations.md#glffsyncstale
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffResourceNotReady
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: stuck}
            exp_annotations:
              summary: a/stuck is not Synced
              runbook_url: docs/operations.md#glffresourcenotready
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffWorkloadsBehind
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: stuck}
            exp_annotations:
              summary: 2 workloads do not have the current flags of a/stuck
              runbook_url: docs/operations.md#glffworkloadsbehind
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No glff replica holds the Lease, so no Secret is updated
              runbook_url: docs/operations.md#glffnoleader
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The certificate of glff's webhook expires within a week
              runbook_url: docs/operations.md#glffcertificateexpiring
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffRolloutFailed
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, name: stuck}
            exp_annotations:
              summary: Pods that started with the last flag change of a/stuck are failing
              runbook_url: docs/operations.md#glffrolloutfailed
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffFlagReverted
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: held}
            exp_annotations:
              summary: A flag change of a/held failed, and is held back
              runbook_url: docs/operations.md#glffflagreverted
              on_call_url: docs/on-call.md
      - eval_time: 50m
        alertname: GlffTokenExpiring
        exp_alerts:
          - exp_labels: {severity: warning, store: soon}
            exp_annotations:
              summary: The GitLab token of store soon expires within two weeks
              runbook_url: docs/operations.md#glfftokenexpiring
              on_call_url: docs/on-call.md
      - eval_time: 10m
        alertname: GlffPinForgotten
      - eval_time: 50m
        alertname: GlffPinForgotten
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: fine, key: FF_OLD}
            exp_annotations:
              summary: FF_OLD has been pinned in a/fine for over a day, so GitLab does not decide it
              runbook_url: docs/operations.md#glffpinforgotten
              on_call_url: docs/on-call.md
