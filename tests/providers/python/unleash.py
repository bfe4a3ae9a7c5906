"""Prints each flag's answer for each caller, by Unleash's Python SDK.

Standard input is {"url", "instanceId", "flags", "contexts"}. A flag's answers are one string of 0 and 1.
"""

import json
import sys
import tempfile

from UnleashClient.clients.unleash_client import UnleashClient

question = json.load(sys.stdin)
with tempfile.TemporaryDirectory() as cache:
    client = UnleashClient(
        url=question["url"],
        app_name="dev",
        instance_id=question["instanceId"],
        cache_directory=cache,
    )
    client.initialize_client()
    answers = {
        flag: "".join(
            str(int(client.is_enabled(flag, context)))
            for context in question["contexts"]
        )
        for flag in question["flags"]
    }
    json.dump(answers, sys.stdout)
    client.destroy()
