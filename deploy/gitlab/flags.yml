# Gives the jobs of later stages an environment's flags as variables, so that tests run with them in any image.
# The CI/CD variable GITLAB_TOKEN needs the scope read_api.
spec:
  inputs:
    image:
      description: The image that `docker build --target cli` makes, or one of yours with glff and a shell.
    name:
      description: The job's name.
      default: feature-flags
    stage:
      default: build
    environment:
      description: The GitLab environment whose flags the jobs get.
    options:
      description: More options of `glff env`, such as --omit-disabled, to match your resource.
      default: ""
---
"$[[ inputs.name ]]":
  stage: $[[ inputs.stage ]]
  image: $[[ inputs.image ]]
  inherit: {default: [tags]}
  variables:
    GIT_STRATEGY: none
    GLFF_ENVIRONMENT: $[[ inputs.environment ]]
    OPTIONS: $[[ inputs.options ]]
  script:
    # The options are split at spaces, and a pattern among them must not match files.
    - set -f; glff env $OPTIONS > feature-flags.env; set +f
    - cat feature-flags.env
  artifacts:
    reports:
      dotenv: feature-flags.env
  # The job is in every pipeline that could have a test, so that none runs without its flags.
  rules:
    - when: on_success
