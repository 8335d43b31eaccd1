"""The CDK class, with the command line in place of the CDK's own."""

from connector_kit.cdk import run_and_return
from destination_ingress.airbyte.destination import CdkDestination
from destination_ingress.cli import main


class DestinationIngress(CdkDestination):
    def run(self, args: list[str]) -> None:
        """Run a command line, and return. A failure is printed as a trace, and then raised."""
        run_and_return(lambda: main(args))
