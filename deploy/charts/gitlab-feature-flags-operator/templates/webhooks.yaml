apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "glff.webhookMetadata" . | nindent 2 }}
webhooks:
{{- /* Creates are apart from updates so that no Pod pays for evaluating a match condition. */}}
{{- range $required := list false true }}
{{- range $operation := list "CREATE" "UPDATE" }}
  - name: {{ lower $operation }}{{ if $required }}-required{{ end }}.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list $ "/mutate") | nindent 4 }}
    failurePolicy: {{ ternary "Fail" "Ignore" $required }}
    reinvocationPolicy: IfNeeded
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: [kube-system, {{ quote $.Release.Namespace }}]
        - key: gitlab-feature-flags.icvr.xyz/require-injection
          operator: {{ ternary "In" "NotIn" $required }}
          values: ["true"]
    rules:
      - {apiGroups: [apps], apiVersions: [v1], operations: [{{ $operation }}], resources: [deployments, statefulsets, daemonsets], scope: Namespaced}
    {{- if eq $operation "CREATE" }}
      - {apiGroups: [batch], apiVersions: [v1], operations: [CREATE], resources: [cronjobs, jobs], scope: Namespaced}
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods], scope: Namespaced}
    {{- else }}
      - {apiGroups: [batch], apiVersions: [v1], operations: [UPDATE], resources: [cronjobs], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" $ | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "glff.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: resources.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/validate") | nindent 4 }}
    failurePolicy: Fail
    rules:
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [CREATE, UPDATE], resources: [gitlabfeatureflags, gitlabstores], scope: Namespaced}
    {{- include "glff.unlessBeingDeleted" . | nindent 4 }}
  # Fails open, so that one install can create the operator and its stores, and no namespace hangs without the operator.
  - name: lenient.gitlab-feature-flags.icvr.xyz
    {{- include "glff.webhook" (list . "/validate") | nindent 4 }}
    failurePolicy: Ignore
    rules:
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [CREATE, UPDATE], resources: [clustergitlabstores], scope: Cluster}
      - {apiGroups: [icvr.xyz], apiVersions: [v1alpha1], operations: [DELETE], resources: [gitlabfeatureflags], scope: Namespaced}
