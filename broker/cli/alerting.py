"""Commands for alerts."""

from typing import Annotated

from typer import Argument, Exit, Typer

from broker.cli import options
from broker.errors import ConfigError, PeerError

commands = Typer()
_alerts = Typer(help="Work with the configured alerts.", no_args_is_help=True)
commands.add_typer(_alerts, name="alerts")


@_alerts.command("test")
def send_test(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Only this alert.")] = None,
    config: options.ConfigFile = None,
) -> None:
    """Send a test message to each address of each alert. No broker need be running."""
    from broker.config.loading import load
    from broker.core.alerts.wording import trial
    from broker.outputs.alerts import destinations

    settings = load(config)
    by_name = destinations(settings)
    if not by_name:
        raise ConfigError("there are no [[alerts]]; name the configuration with --config")
    if name is not None:
        if name not in by_name:
            raise ConfigError(f"no alert is named {name}; there are: {', '.join(by_name)}")
        by_name = {name: by_name[name]}
    has_failed = False
    for alert, addresses in by_name.items():
        for address in addresses:
            try:
                address.send_and_wait(trial(alert, settings))
                print(f"{alert} {address.shown}: sent")
            except PeerError as error:
                has_failed = True
                print(f"{alert} {address.shown}: FAILED: {error}")
    if has_failed:
        raise Exit(1)
