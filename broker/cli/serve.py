"""Commands that run a broker."""

import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option, Typer

from broker.cli.options import ConfigFile, Db

commands = Typer()
Host = Annotated[str | None, Option(help="The address to listen on [default: 127.0.0.1]")]
MllpPort = Annotated[int | None, Option(help="0 takes a free one [default: 2575]")]
HttpPort = Annotated[int | None, Option(help="0 takes a free one [default: 8575]")]
AddressFile = Annotated[
    Path | None, Option(metavar="FILE", help="Once ready, write the addresses here as JSON.")
]
DemoDb = Annotated[
    str | None, Option(metavar="PATH|URL", help="A database to keep [default: a throwaway one]")
]


class ScenarioName(StrEnum):
    day = "day"
    fire = "fire"
    earthquake = "earthquake"
    bus_crash = "bus-crash"
    surge = "surge"


@commands.command()
def serve(
    config: ConfigFile = None,
    db: Db = None,
    host: Host = None,
    mllp_port: MllpPort = None,
    http_port: HttpPort = None,
    address_file: AddressFile = None,
) -> None:
    """Run the broker."""
    from broker import process
    from broker.config.loading import load

    flags = {"db": db, "host": host, "mllp_port": mllp_port, "http_port": http_port}
    process.run(lambda: load(config, flags), address_file=address_file)


@commands.command()
def demo(
    scenario: Annotated[
        ScenarioName, Option(help="What happens in the region.")
    ] = ScenarioName.day,
    seed: Annotated[int, Option(help="The same seed gives the same sequence.")] = 1,
    speed: Annotated[float, Option(help="How many times faster, from 0.001 to 1000.")] = 1,
    size: Annotated[int, Option(min=12, max=50_000, help="Facilities; 7500 is a nation.")] = 12,
    config: ConfigFile = None,
    db: DemoDb = None,
    host: Host = None,
    mllp_port: MllpPort = None,
    http_port: HttpPort = None,
    address_file: AddressFile = None,
) -> None:
    """Run a drill broker on a throwaway database, with an invented region."""
    if not 0.001 <= speed <= 1000:  # An option's own range would let nan through.
        raise BadParameter("expected a number from 0.001 to 1000", param_hint="'--speed'")

    from broker import process
    from broker.config.loading import load
    from broker.kit.demo.player import Player
    from broker.kit.demo.region import Region
    from broker.kit.demo.scenarios import SCENARIOS

    player = Player(Region(SCENARIOS[scenario], seed, size), speed)
    with tempfile.TemporaryDirectory(prefix="have-demo-") as folder:
        flags = {"host": host, "mllp_port": mllp_port, "http_port": http_port, "mode": "drill"}
        flags["db"] = db or str(Path(folder, "demo.db"))
        process.run(
            lambda: player.with_policy(load(config, flags)),
            alongside=player.play,
            before=player.fill,
            address_file=address_file,
        )
