# Generated from src/api by `make generate`.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gitlabfeatureflags.icvr.xyz
spec:
  group: icvr.xyz
  names:
    kind: GitLabFeatureFlags
    plural: gitlabfeatureflags
    shortNames:
    - glff
    singular: gitlabfeatureflags
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.gitlabProjectId
      name: Project
      type: string
    - jsonPath: .status.environmentScope
      name: Scope
      type: string
    - jsonPath: .status.enabledCount
      name: Enabled
      type: integer
    - jsonPath: .status.flagCount
      name: Flags
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Delivered")].status
      name: Delivered
      type: string
    - jsonPath: .status.pinned
      name: Pinned
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Fills a Secret with the feature flags of a GitLab project, and injects it into
          workloads.
        properties:
          spec:
            description: Which GitLab project to read, which Secret to fill, and which workloads get it.
            properties:
              environmentScope:
                description: "The GitLab environment to evaluate flags for. Absent, empty or `*`: inferred from the namespace and this resource's name."
                type: string
              featureSet:
                description: >-
                  Default holds every Alpha flag off. TechPreviewNoUpgrade turns every Alpha flag
                  on, and cannot be taken back.
                enum:
                - Default
                - TechPreviewNoUpgrade
                type: string
              filter:
                description: "Which of the project's flags get a key. Default: all."
                properties:
                  names:
                    description: >-
                      Keeps the flags whose name, without its `--` postfix, matches one of these
                      patterns. `*` stands for any run of characters. Declared flags always stay.
                    items:
                      type: string
                    type: array
                  omitDisabled:
                    description: If true, a flag that is off gets no key, unless it is declared.
                    type: boolean
                type: object
              flags:
                description: Flags with a declared stage, at most 1000. Other flags follow GitLab alone.
                items:
                  properties:
                    default:
                      description: "The value when GitLab has no such flag. Default: true for Beta and GA, else false."
                      type: boolean
                    gate:
                      description: >-
                        A Kubernetes-style gate name. Also writes `KUBE_FEATURE_<gate>` and an entry in
                        `FEATURE_GATES`.
                      type: string
                    lockToDefault:
                      description: "If true, nothing changes the default. Default: true for GA, else false."
                      type: boolean
                    name:
                      description: The flag's name in GitLab, without a `--` postfix.
                      type: string
                    stage:
                      description: The flag's stage. Required unless `versions` is given.
                      enum:
                      - Alpha
                      - Beta
                      - GA
                      - Deprecated
                      type: string
                    versions:
                      description: >-
                        Stages by application version, ascending, in place of `stage`, `default` and
                        `lockToDefault`.
                      items:
                        properties:
                          default:
                            description: "The value when GitLab has no such flag. Default: true for Beta and GA, else false."
                            type: boolean
                          lockToDefault:
                            description: "If true, nothing changes the default. Default: true for GA, else false."
                            type: boolean
                          since:
                            description: The first application version that this entry applies to, such as 1.4.0.
                            type: string
                          stage:
                            description: The flag's stage from that version on.
                            enum:
                            - Alpha
                            - Beta
                            - GA
                            - Deprecated
                            type: string
                        required:
                        - since
                        - stage
                        type: object
                      type: array
                  required:
                  - name
                  type: object
                type: array
              gates:
                description: Pins of declared flags. A pin beats GitLab, and works while GitLab is down.
                items:
                  properties:
                    name:
                      description: The name of a flag in `flags`.
                      type: string
                    value:
                      description: The value to hold it at.
                      type: boolean
                  required:
                  - name
                  - value
                  type: object
                type: array
              gitlabProjectId:
                description: "The project: a number such as 1217, or a full path such as `group/sub/app`."
                x-kubernetes-int-or-string: true
              inject:
                description: Which workloads get the Secret, and how.
                properties:
                  as:
                    description: "Env gives variables, and a change restarts the Pods. Files mounts a read-only volume, which follows changes with no restart. Default: Env."
                    enum:
                    - Env
                    - Files
                    type: string
                  containers:
                    description: "The containers that get the Secret. Default: all containers and init containers."
                    items:
                      type: string
                    type: array
                  formats:
                    description: "With `as: Files`, the documents that say who a flag is on for: Flagd for OpenFeature, and Unleash for `glff relay`. With `[]` no user ID is stored. Default: `[Flagd]`."
                    items:
                      enum:
                      - Flagd
                      - Unleash
                      type: string
                    type: array
                  mode:
                    description: "Workload writes `envFrom` into the template. Pod writes it into Pods only, which keeps a GitOps diff clean. Default: Workload."
                    enum:
                    - Workload
                    - Pod
                    type: string
                  mountPath:
                    description: |-
                      Where the files are, with `as: Files`. Default: `/etc/flags/<name>`.
                      With `mode: Pod`, a new path applies to new Pods only.
                    type: string
                  optional:
                    description: "If true, a container starts without flags when the Secret is missing. Default: it waits."
                    type: boolean
                  podSelector:
                    description: "Selects workloads by their Pods' labels. `{}` selects every Pod of the namespace. Absent: only workloads that name this resource in the `inject` annotation."
                    properties:
                      matchExpressions:
                        description: >-
                          matchExpressions is a list of label selector requirements. The requirements are
                          ANDed.
                        items:
                          description: >-
                            A label selector requirement is a selector that contains values, a key, and an
                            operator that relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector applies to.
                              type: string
                            operator:
                              description: >-
                                operator represents a key's relationship to a set of values. Valid operators
                                are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: >-
                                values is an array of string values. If the operator is In or NotIn, the values
                                array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                array must be empty. This array is replaced during a strategic merge patch.
                              items:
                                type: string
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                      matchLabels:
                        additionalProperties:
                          nullable: true
                          type: string
                        description: >-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the
                          matchLabels map is equivalent to an element of matchExpressions, whose key field is
                          "key", the operator is "In", and the values array contains only "value". The
                          requirements are ANDed.
                        type: object
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  priority:
                    description: "Where two Secrets hold one key, the higher priority wins; on a tie, the resource whose name sorts last. Default: 0."
                    type: integer
                type: object
              partialRollouts:
                description: "Whether a flag that is on for only some users counts as on. Default: Enabled."
                enum:
                - Enabled
                - Disabled
                type: string
              refreshInterval:
                description: "How often to ask GitLab: a Go duration from the operator's `--min-refresh-interval` to 24h. Default: 5m."
                type: string
              reload:
                description: How workloads are restarted after the Secret changes.
                properties:
                  alerts:
                    description: "With `onFailure: Revert`, the Prometheus alerts of this namespace that fail a trial by beginning to fire during it. It needs the operator's `--prometheus-url`."
                    properties:
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: "The labels that such an alert has, such as `severity: page`. Default: none, so every alert of the namespace counts."
                        type: object
                    type: object
                  grace:
                    description: "How long to wait for Reloader, up to 24h. Default: 30s."
                    type: string
                  maxConcurrent:
                    description: "How many of this resource's workloads we roll at a time. Default: 5."
                    type: integer
                  minInterval:
                    description: "The least time between two of our rollouts of one workload, up to 24h. Default: 30s."
                    type: string
                  onFailure:
                    description: "Continue only reports a change that fails. Revert tries each change on one workload first, and takes a failed one back. It needs `strategy: Native` and `inject.as: Env`. Default: Continue."
                    enum:
                    - Continue
                    - Revert
                    type: string
                  skipTrial:
                    description: "With `onFailure: Revert`, flags whose changes get no trial, and are never taken back. Patterns, as in `filter.names`."
                    items:
                      type: string
                    type: array
                  soak:
                    description: |-
                      With `onFailure: Revert`, how long the Pods that have a change must stay healthy, up to 24h. Default: 30s, or 5m with `alerts`.
                      Less than 5s counts as 5s.
                    type: string
                  strategy:
                    description: "Reloader leaves the restart to Stakater's Reloader, and steps in after `grace`. Native restarts at once. None never restarts. Default: Reloader."
                    enum:
                    - Reloader
                    - Native
                    - None
                    type: string
                  timeout:
                    description: "How long a Pod that started with a change may take to become ready before the change has failed, from 1s to 24h. Default: 5m."
                    type: string
                type: object
              storeRef:
                description: The store that holds GitLab's address and token.
                properties:
                  kind:
                    description: "The store's kind. A GitLabStore must be in this namespace. Default: ClusterGitLabStore."
                    enum:
                    - ClusterGitLabStore
                    - GitLabStore
                    type: string
                  name:
                    description: The store's name.
                    type: string
                required:
                - name
                type: object
              suspend:
                description: "If true, the Secret is yours: GitLab and this spec do not change it, and an edit by hand stays. A deleted Secret is still put back."
                type: boolean
              targetSecretName:
                description: "The Secret to fill. Default: `<name>-secrets`."
                type: string
            required:
            - storeRef
            - gitlabProjectId
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last found.
            properties:
              conditions:
                description: >-
                  Ready comes first. Synced follows, and a GitLabFeatureFlags has Delivered
                  between the two. Stalled is there only while it is True.
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      description: The cause, and what to do about it.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      type: integer
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      description: "Synced: the last fetch and write succeeded. Ready: the same, unless the store has `readyWhen: HasValues`. Delivered: the running Pods have the Secret's values. Stalled: there is no Secret, and only a person can change that."
                      type: string
                  type: object
                type: array
              deliveredUpTo:
                description: >-
                  The time of the last change, or rollout of ours, that has reached every
                  workload. A new leader follows only later ones.
                type: string
              enabledCount:
                description: How many of them are on.
                type: integer
              environmentScope:
                description: The GitLab environment that flags are evaluated for.
                type: string
              environmentSource:
                description: The step that decided the environment.
                type: string
              featureGates:
                description: The declared flags that are on and off in each version range.
                items:
                  properties:
                    disabled:
                      description: The declared flags that are off.
                      items:
                        properties:
                          name:
                            description: The flag's name.
                            type: string
                        required:
                        - name
                        type: object
                      type: array
                    enabled:
                      description: The declared flags that are on.
                      items:
                        properties:
                          name:
                            description: The flag's name.
                            type: string
                        required:
                        - name
                        type: object
                      type: array
                    version:
                      description: The range's lower bound.
                      type: string
                  required:
                  - version
                  - enabled
                  - disabled
                  type: object
                type: array
              flagCount:
                description: How many flags the target Secret holds.
                type: integer
              flags:
                description: Each flag of the target Secret, and why it has its value.
                items:
                  properties:
                    key:
                      description: The variable's name.
                      type: string
                    reason:
                      description: What decided the value.
                      type: string
                    value:
                      description: Its value.
                      type: boolean
                  required:
                  - key
                  - value
                  - reason
                  type: object
                type: array
              history:
                description: The last 20 changes of a value or an audience, and rejections, newest first.
                items:
                  properties:
                    cause:
                      description: >-
                        GitLab changed the value, or only the Audience. Spec stands for a pin, a stage,
                        a filter or a scope. Rejected is a change that failed its trial.
                      enum:
                      - GitLab
                      - Audience
                      - Spec
                      - Rejected
                      type: string
                    key:
                      description: The variable's name.
                      type: string
                    time:
                      description: >-
                        When the Secret got it, when its trial opened if it had one, or when it was
                        rejected.
                      type: string
                    value:
                      description: Its new value, or the one that was rejected. Absent for a key that went.
                      type: boolean
                  required:
                  - time
                  - key
                  - cause
                  type: object
                type: array
              lastChangeTime:
                description: When a value last changed.
                type: string
              missingSecret:
                description: >-
                  The Secret that workloads would wait for, because it does not exist and cannot
                  be made. Absent otherwise.
                type: string
              observedForceSync:
                description: The last value of the force-sync annotation that has been acted on.
                type: string
              observedGeneration:
                description: >-
                  The generation of the spec that this status describes. It is -1 until the
                  operator has seen the object.
                type: integer
              omitted:
                description: The keys of the flags that are off, and that filter.omitDisabled leaves out.
                items:
                  type: string
                type: array
              onEverywhere:
                description: "Since when each flag has been on for everyone, everywhere: the clocks behind the StaleFlag warning."
                items:
                  properties:
                    name:
                      description: The flag's name.
                      type: string
                    since:
                      description: When the operator first saw it so.
                      type: string
                  required:
                  - name
                  - since
                  type: object
                type: array
              oversized:
                description: >-
                  What did not fit into the files when GitLab last answered. Absent if everything
                  did.
                properties:
                  count:
                    description: How many flags lack their lists.
                    type: integer
                  keys:
                    description: The keys of the first 100.
                    items:
                      type: string
                    type: array
                  written:
                    description: >-
                      True if the files were written without some lists of users, and false if there
                      are too many flags to write them at all.
                    type: boolean
                required:
                - written
                - count
                - keys
                type: object
              pinned:
                description: The same pins in one line, for kubectl's column.
                type: string
              pins:
                description: The pins that are in force, by an annotation or by spec.gates.
                items:
                  properties:
                    key:
                      description: The variable's name.
                      type: string
                    since:
                      description: When the operator first applied the pin.
                      type: string
                    value:
                      description: The value that it is pinned to.
                      type: boolean
                  required:
                  - key
                  - value
                  - since
                  type: object
                type: array
              rejected:
                description: The values from GitLab that failed, and are held back.
                items:
                  properties:
                    key:
                      description: The variable's name.
                      type: string
                    message:
                      description: How it failed.
                      type: string
                    previous:
                      description: The value that it is held at. Absent if it had no key.
                      type: boolean
                    time:
                      description: When it was rejected.
                      type: string
                    value:
                      description: GitLab's value, which failed. Absent if it was the flag's deletion that failed.
                      type: boolean
                    workload:
                      description: The workload that failed with it.
                      type: string
                  required:
                  - key
                  - workload
                  - message
                  - time
                  type: object
                type: array
              secretName:
                description: The target Secret.
                type: string
              stages:
                description: "Since when each declared flag has been GA or Deprecated: the clocks behind the early removal warning."
                items:
                  properties:
                    name:
                      description: The flag's name.
                      type: string
                    since:
                      description: When the operator first saw it at that stage.
                      type: string
                    stage:
                      description: Its stage in the newest version.
                      enum:
                      - Alpha
                      - Beta
                      - GA
                      - Deprecated
                      type: string
                  required:
                  - name
                  - stage
                  - since
                  type: object
                type: array
              trial:
                description: >-
                  The change that is being tried. `flags` and the Secret have it only once it has
                  passed.
                properties:
                  keys:
                    description: The values on trial.
                    items:
                      properties:
                        key:
                          description: The variable's name.
                          type: string
                        value:
                          description: GitLab's value. Absent if the flag was deleted.
                          type: boolean
                      required:
                      - key
                      type: object
                    type: array
                  since:
                    description: When the trial was opened.
                    type: string
                  waiting:
                    description: The changes that came later, and wait for the next trial.
                    items:
                      properties:
                        key:
                          description: The variable's name.
                          type: string
                        value:
                          description: GitLab's value. Absent if the flag was deleted.
                          type: boolean
                      required:
                      - key
                      type: object
                    type: array
                  workload:
                    description: The workload that goes first. Absent until one is chosen.
                    type: string
                required:
                - keys
                - since
                type: object
              warnings:
                description: What deserves a look, but stops nothing.
                items:
                  properties:
                    message:
                      description: What was found, and what to do about it.
                      type: string
                    reason:
                      description: The kind of warning, in one word.
                      type: string
                  required:
                  - reason
                  - message
                  type: object
                type: array
              workloads:
                description: Workloads that do not have the current flags yet. Absent when there are none.
                properties:
                  behind:
                    description: The first 50 of them.
                    items:
                      properties:
                        kind:
                          description: The workload's kind.
                          type: string
                        name:
                          description: The workload's name.
                          type: string
                        reason:
                          description: What it is waiting for.
                          type: string
                      required:
                      - kind
                      - name
                      - reason
                      type: object
                    type: array
                  behindCount:
                    description: How many workloads are behind.
                    type: integer
                required:
                - behindCount
                - behind
                type: object
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: clustergitlabstores.icvr.xyz
spec:
  group: icvr.xyz
  names:
    kind: ClusterGitLabStore
    plural: clustergitlabstores
    shortNames:
    - cgls
    singular: clustergitlabstore
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.url
      name: URL
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A GitLab and its token, for many namespaces.
        properties:
          spec:
            description: Where GitLab is, and how to sign in to it.
            properties:
              allow:
                description: "Which namespaces may read which projects. Absent: every namespace, every project. Empty: none."
                items:
                  properties:
                    namespaceSelector:
                      description: "The namespaces that this rule is for. Absent: all."
                      properties:
                        matchExpressions:
                          description: >-
                            matchExpressions is a list of label selector requirements. The requirements are
                            ANDed.
                          items:
                            description: >-
                              A label selector requirement is a selector that contains values, a key, and an
                              operator that relates the key and values.
                            properties:
                              key:
                                description: key is the label key that the selector applies to.
                                type: string
                              operator:
                                description: >-
                                  operator represents a key's relationship to a set of values. Valid operators
                                  are In, NotIn, Exists and DoesNotExist.
                                type: string
                              values:
                                description: >-
                                  values is an array of string values. If the operator is In or NotIn, the values
                                  array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                  array must be empty. This array is replaced during a strategic merge patch.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                        matchLabels:
                          additionalProperties:
                            nullable: true
                            type: string
                          description: >-
                            matchLabels is a map of {key,value} pairs. A single {key,value} in the
                            matchLabels map is equivalent to an element of matchExpressions, whose key field is
                            "key", the operator is "In", and the values array contains only "value". The
                            requirements are ANDed.
                          type: object
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    projects:
                      description: "Project numbers, paths, or patterns such as `team-a/*`. Absent: all."
                      items:
                        x-kubernetes-int-or-string: true
                      type: array
                  type: object
                type: array
              allowHttp:
                description: >-
                  Allows plain http to a host other than loopback. The token then travels
                  unencrypted.
                type: boolean
              auth:
                description: How to sign in.
                properties:
                  secretRef:
                    description: >-
                      The Secret that holds an access token with the `read_api` scope and the
                      Developer role.
                    properties:
                      key:
                        description: "The key that holds the token. Default: `token`, else `PRIVATE-TOKEN`, else the only key."
                        type: string
                      name:
                        description: The Secret's name.
                        type: string
                      namespace:
                        description: "The Secret's namespace. Default: the operator's."
                        type: string
                    required:
                    - name
                    type: object
                required:
                - secretRef
                type: object
              caBundle:
                description: PEM certificates of a private CA, trusted beside the system's.
                type: string
              environmentNames:
                description: "The scopes that the built-in keywords stand for: Short gives dev, tst, stg and prd, and Full gives development, test, staging and production. Default: Short."
                enum:
                - Short
                - Full
                type: string
              environments:
                additionalProperties:
                  type: string
                description: Keywords and the scopes that they stand for, laid over the built-in table.
                type: object
              readyWhen:
                description: "What Ready means, for this store and its resources. With Synced, it is False whenever the last fetch failed. With HasValues, it stays True while the Secret holds the last values, so that Helm 4 and Flux go on deploying. Default: Synced."
                enum:
                - Synced
                - HasValues
                type: string
              url:
                description: GitLab's address, such as `https://gitlab.example.com`. A sub-path is fine.
                type: string
              webhookSecretRef:
                description: >-
                  The Secret that holds the secret token of GitLab's webhook. It lets GitLab push
                  changes. A value that begins with `whsec_` also serves as the signing token.
                properties:
                  key:
                    description: "The key that holds the token. Default: `token`, else `PRIVATE-TOKEN`, else the only key."
                    type: string
                  name:
                    description: The Secret's name.
                    type: string
                  namespace:
                    description: "The Secret's namespace. Default: the operator's."
                    type: string
                required:
                - name
                type: object
            required:
            - url
            - auth
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last found.
            properties:
              conditions:
                description: >-
                  Ready comes first. Synced follows, and a GitLabFeatureFlags has Delivered
                  between the two. Stalled is there only while it is True.
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      description: The cause, and what to do about it.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      type: integer
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      description: "Synced: the last fetch and write succeeded. Ready: the same, unless the store has `readyWhen: HasValues`. Delivered: the running Pods have the Secret's values. Stalled: there is no Secret, and only a person can change that."
                      type: string
                  type: object
                type: array
              observedGeneration:
                description: >-
                  The generation of the spec that this status describes. It is -1 until the
                  operator has seen the object.
                type: integer
              tokenExpiryTime:
                description: When the token expires. Absent if it never does, or GitLab does not say.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gitlabstores.icvr.xyz
spec:
  group: icvr.xyz
  names:
    kind: GitLabStore
    plural: gitlabstores
    shortNames:
    - gls
    singular: gitlabstore
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.url
      name: URL
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A GitLab and its token, for one namespace.
        properties:
          spec:
            description: Where GitLab is, and how to sign in to it.
            properties:
              allowHttp:
                description: >-
                  Allows plain http to a host other than loopback. The token then travels
                  unencrypted.
                type: boolean
              auth:
                description: How to sign in.
                properties:
                  secretRef:
                    description: >-
                      The Secret that holds an access token with the `read_api` scope and the
                      Developer role.
                    properties:
                      key:
                        description: "The key that holds the token. Default: `token`, else `PRIVATE-TOKEN`, else the only key."
                        type: string
                      name:
                        description: The Secret's name.
                        type: string
                    required:
                    - name
                    type: object
                required:
                - secretRef
                type: object
              caBundle:
                description: PEM certificates of a private CA, trusted beside the system's.
                type: string
              environmentNames:
                description: "The scopes that the built-in keywords stand for: Short gives dev, tst, stg and prd, and Full gives development, test, staging and production. Default: Short."
                enum:
                - Short
                - Full
                type: string
              environments:
                additionalProperties:
                  type: string
                description: Keywords and the scopes that they stand for, laid over the built-in table.
                type: object
              readyWhen:
                description: "What Ready means, for this store and its resources. With Synced, it is False whenever the last fetch failed. With HasValues, it stays True while the Secret holds the last values, so that Helm 4 and Flux go on deploying. Default: Synced."
                enum:
                - Synced
                - HasValues
                type: string
              url:
                description: GitLab's address, such as `https://gitlab.example.com`. A sub-path is fine.
                type: string
              webhookSecretRef:
                description: >-
                  The Secret that holds the secret token of GitLab's webhook. It lets GitLab push
                  changes. A value that begins with `whsec_` also serves as the signing token.
                properties:
                  key:
                    description: "The key that holds the token. Default: `token`, else `PRIVATE-TOKEN`, else the only key."
                    type: string
                  name:
                    description: The Secret's name.
                    type: string
                required:
                - name
                type: object
            required:
            - url
            - auth
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last found.
            properties:
              conditions:
                description: >-
                  Ready comes first. Synced follows, and a GitLabFeatureFlags has Delivered
                  between the two. Stalled is there only while it is True.
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      description: The cause, and what to do about it.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      type: integer
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      description: "Synced: the last fetch and write succeeded. Ready: the same, unless the store has `readyWhen: HasValues`. Delivered: the running Pods have the Secret's values. Stalled: there is no Secret, and only a person can change that."
                      type: string
                  type: object
                type: array
              observedGeneration:
                description: >-
                  The generation of the spec that this status describes. It is -1 until the
                  operator has seen the object.
                type: integer
              tokenExpiryTime:
                description: When the token expires. Absent if it never does, or GitLab does not say.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
