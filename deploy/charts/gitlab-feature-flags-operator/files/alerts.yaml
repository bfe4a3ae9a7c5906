groups:
  - name: glff
    rules:
      - alert: GlffSyncStale
        expr: time() - max by (namespace, name) (glff_last_sync_timestamp_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} has not had an answer from GitLab for a long time"
          runbook_url: docs/operations.md#glffsyncstale
          on_call_url: docs/on-call.md
      - alert: GlffResourceNotReady
        expr: max by (namespace, name) (glff_resource_ready{reason!="Suspended"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} is not Synced"
          runbook_url: docs/operations.md#glffresourcenotready
          on_call_url: docs/on-call.md
      - alert: GlffWorkloadsBehind
        expr: max by (namespace, name) (glff_workloads_behind) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} workloads do not have the current flags of {{ $labels.namespace }}/{{ $labels.name }}"
          runbook_url: docs/operations.md#glffworkloadsbehind
          on_call_url: docs/on-call.md
      - alert: GlffRolloutFailed
        expr: count by (namespace, name) (glff_resource_delivered{reason="RolloutFailed"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Pods that started with the last flag change of {{ $labels.namespace }}/{{ $labels.name }} are failing"
          runbook_url: docs/operations.md#glffrolloutfailed
          on_call_url: docs/on-call.md
      - alert: GlffFlagReverted
        expr: count by (namespace, name) (glff_resource_delivered{reason="Reverted"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "A flag change of {{ $labels.namespace }}/{{ $labels.name }} failed, and is held back"
          runbook_url: docs/operations.md#glffflagreverted
          on_call_url: docs/on-call.md
      - alert: GlffPinForgotten
        expr: time() - max by (namespace, name, key) (glff_pin_timestamp_seconds and glff_pin_by_annotation) > 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.key }} has been pinned in {{ $labels.namespace }}/{{ $labels.name }} for over a day, so GitLab does not decide it"
          runbook_url: docs/operations.md#glffpinforgotten
          on_call_url: docs/on-call.md
      - alert: GlffTokenExpiring
        expr: min by (store) (glff_token_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The GitLab token of store {{ $labels.store }} expires within two weeks"
          runbook_url: docs/operations.md#glfftokenexpiring
          on_call_url: docs/on-call.md
      - alert: GlffNoLeader
        expr: absent(glff_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No glff replica holds the Lease, so no Secret is updated
          runbook_url: docs/operations.md#glffnoleader
          on_call_url: docs/on-call.md
      - alert: GlffCertificateExpiring
        expr: min(glff_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The certificate of glff's webhook expires within a week
          runbook_url: docs/operations.md#glffcertificateexpiring
          on_call_url: docs/on-call.md
