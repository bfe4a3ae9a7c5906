"""Makes glff's edit as a Kopf mutation handler."""

import copy
import os
from typing import Any

import kopf

PREFIX = "gitlab-feature-flags.icvr.xyz/"
SECRET = "portal-secrets"


@kopf.on.startup()
def configure(settings: kopf.OperatorSettings, **_: Any) -> None:
    settings.admission.server = kopf.WebhookServer(
        addr="127.0.0.1",
        port=int(os.environ["PORT"]),
        certfile="tls.crt",
        pkeyfile="tls.key",
    )


@kopf.on.mutate("apps", "v1", "deployments", id="mutate")
async def mutate(spec: kopf.Spec, patch: kopf.Patch, **_: Any) -> None:
    containers = copy.deepcopy(spec["template"]["spec"]["containers"])
    for container in containers:
        container.setdefault("envFrom", []).append({"secretRef": {"name": SECRET}})
    marks = {f"{PREFIX}injected": SECRET, f"{PREFIX}checksum": os.environ["CHECKSUM"]}
    patch.spec["template"] = {
        "metadata": {"annotations": marks},
        "spec": {"containers": containers},
    }
    patch.metadata.annotations["reloader.stakater.com/auto"] = "true"
    patch.metadata.annotations[f"{PREFIX}reload-added"] = "AUTO"
