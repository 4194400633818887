"""A webhook on the simulated network, in place of Slack's."""

import json
from typing import Any

from support.simnet import Json, Network


class Webhook:
    """Answers "ok" to a POST at any path. Give the product `url`; `service` names it in faults and logs."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.service = str(network.command("add_webhook"))
        self.url = f"{self.service}/services/synthetic-webhook-secret"

    def deliveries(self) -> list[Json]:
        """What it accepted, oldest first, each as {path, content_type, body} with the body as text."""
        return list(self.network.command("deliveries", url=self.service))

    def messages(self) -> list[Any]:
        """The bodies, read as JSON."""
        return [json.loads(delivery["body"]) for delivery in self.deliveries()]

    def texts(self) -> list[str]:
        """The text of each block of each message."""
        return [block["text"]["text"] for message in self.messages() for block in message["blocks"]]
