"""What to hand to a hospital or an EMS agency so that it can connect."""

import shlex
import socket
from datetime import UTC, datetime
from urllib.parse import urlsplit

from broker.config.settings import Client, Config
from broker.config.units import host_and_port
from broker.formats.hl7v2.escapes import escape
from broker.kit.setup.starter import PILOT_SERVER
from broker.network.certificates import expiries


def http_url(config: Config) -> str:
    return config.public_url or _url(config, "http", config.http_port)


def mllp_url(config: Config) -> str:
    return _url(config, "mllp", config.mllp_port)


def sheet(config: Config, client: Client, token: str) -> str:
    """Its sample report is test data, so it can never reach a live broker's subscribers."""
    regions = [f"region {each}" for each in client.regions or ()]
    facts = {
        "Roles": ", ".join(sorted(client.roles)),
        "Facilities": ", ".join([*(client.facilities or ()), *regions] or ["all"]),
        "Address": f"{http_url(config)}/ (log in with the token; the API is at /docs)",
    }
    has_mllp = bool(client.networks or client.certificate)
    if has_mllp:
        facts |= {
            "MLLP": mllp_url(config),
            "From": ", ".join(map(str, client.networks)),
            "Certificate": client.certificate,
            "MSH-3": client.application,
        }
    else:
        facts["MLLP"] = f"{mllp_url(config)}, once we have your network address or certificate"
    if _has_pilot_authority(config):
        facts["Trust"] = "ca.pem, which comes with this sheet"
    lines = [f"{config.organization.name}: access for {client.name}", "", f"token: {token}", ""]
    lines += [f"{label + ':':<13}{fact}" for label, fact in facts.items() if fact]
    if config.mode == "drill":
        lines += ["", "This is a drill broker: all that it holds is exercise data."]
    lines += ["", "With the token in HAVE_BROKER_TOKEN, try this. It changes nothing.", ""]
    lines.append(f"  {_curl(config, client)}")
    if has_mllp:
        lines += _mllp_trial(config, client)
    return "\n".join(lines) + "\n"


def _curl(config: Config, client: Client) -> str:
    command = 'curl -H "Authorization: Bearer $HAVE_BROKER_TOKEN"'
    if _has_pilot_authority(config):
        command += " --cacert ca.pem"
    path = "/api/registry"
    if "subscribe" in client.roles:
        path = "/api/facilities"
    elif "publish" in client.roles:
        path = "/api/updatable"
    return f"{command} {shlex.quote(http_url(config) + path)}"


def _mllp_trial(config: Config, client: Client) -> list[str]:
    now = datetime.now(UTC).strftime("%Y%m%d%H%M%S+0000")
    header = f"  MSH|^~\\&|{escape(client.application or client.name)}||||{now}||"
    lines = []
    if "subscribe" in client.roles:
        lines += [
            *("", "Over MLLP, this subscribes to all that you may see:", ""),
            f"{header}QSB^Z08^QSB_Q16|1|P|2.8",
            "  QPD|Z08^HAVE 2.0 Subscription^HL70471|FIRST",
            "  RCP|I",
        ]
    if "publish" in client.roles:
        answer = 'The answer "this broker is live" shows that you are known'
        if config.mode == "drill":
            answer = "The answer is AA"
        lines += [
            *("", f"Over MLLP, send this test report. {answer}.", ""),
            f"{header}RTB^Z09^RTB_Z09|2|T|2.8",
            "  RDF|2|tableLabel~ID",
            f"  RDT|Facility|{escape(_an_id(client))}",
        ]
    return lines


def _an_id(client: Client) -> str:
    pattern = next(iter(client.facilities or ()), "*")
    return pattern.replace("*", "TEST").replace("?", "0")


def _has_pilot_authority(config: Config) -> bool:
    # This runs for each sheet, so it must not walk every client.
    found = expiries(config.model_copy(update={"clients": ()}))
    own = (each for each in found if each.setting == "tls.cert")
    return any(each.subject == f"CN={PILOT_SERVER}" for each in own)


def _url(config: Config, scheme: str, port: int) -> str:
    host = urlsplit(config.public_url).hostname or config.host
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    if config.tls:
        scheme += "s"
    return f"{scheme}://{host_and_port(host, port)}"
