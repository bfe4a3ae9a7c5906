"""Reads the flag new_ui for two users through OpenFeature, and prints each change."""

import time

from openfeature import api
from openfeature.contrib.provider.flagd import FlagdProvider
from openfeature.evaluation_context import EvaluationContext

USERS = ["user-1", "user-2"]


def main() -> None:
    # FLAGD_RESOLVER and FLAGD_OFFLINE_FLAG_SOURCE_PATH point it at the file.
    api.set_provider_and_wait(FlagdProvider())
    client = api.get_client()
    shown = None
    while True:
        selected = [
            user
            for user in USERS
            if client.get_boolean_value("new_ui", False, EvaluationContext(user))
        ]
        if selected != shown:
            print("new_ui is on for:", ", ".join(selected) or "nobody", flush=True)
            shown = selected
        time.sleep(0.2)


if __name__ == "__main__":
    main()
