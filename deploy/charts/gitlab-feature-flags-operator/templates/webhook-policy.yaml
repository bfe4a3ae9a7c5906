{{- /* With cert-manager, the operator has no right to its webhook configurations. */}}
{{- if and .Values.namespaces (not .Values.certManager.enabled) }}
# A webhook can rewrite whatever it is called for, so an operator that could widen its own would not be confined.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "glff.clusterMetadata" . | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [admissionregistration.k8s.io]
        apiVersions: ["*"]
        operations: [UPDATE]
        resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
        resourceNames: [{{ include "glff.name" . }}]
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.username == "system:serviceaccount:{{ .Release.Namespace }}:{{ include "glff.name" . }}"
  variables:
    - name: new
      expression: dyn(object).?webhooks.orValue([])
    - name: old
      expression: dyn(oldObject).?webhooks.orValue([])
  validations:
    - message: the operator may not add, remove or reorder its webhooks
      expression: variables.new.map(webhook, webhook.name) == variables.old.map(webhook, webhook.name)
    # Fields are compared by their keys and in both directions, so that one which Kubernetes adds later is covered too.
    - message: the operator may change only the caBundle of its webhooks
      expression: >-
        variables.new.all(new, variables.old.all(old, new.name != old.name
        || [[new, old], [old, new]].all(pair,
        pair[0].all(field, field == "clientConfig" || pair[0][?field] == pair[1][?field])
        && pair[0].clientConfig.all(field, field == "caBundle" || pair[0].clientConfig[?field] == pair[1].clientConfig[?field]))))
    - message: the operator may not change the metadata of its webhook configurations
      expression: >-
        ["labels", "annotations", "ownerReferences", "finalizers"].all(field,
        dyn(object.metadata)[?field] == dyn(oldObject.metadata)[?field])
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "glff.clusterMetadata" . | nindent 2 }}
spec:
  policyName: {{ include "glff.name" . }}
  validationActions: [Deny]
{{- end }}
