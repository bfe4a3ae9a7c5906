apiVersion: v2
name: gitlab-feature-flags-operator
description: Fills Secrets with GitLab feature flags, and injects them into workloads
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
annotations:
  licenses: Apache-2.0
