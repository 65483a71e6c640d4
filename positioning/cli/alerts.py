"""`alerts`, `rule` and `webhook`."""

import sys
from json import dumps
from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli import printing
from positioning.cli.connecting import client_for, connected
from positioning.cli.options import Json
from positioning.cli.progress import warn
from positioning.cli.queries import Csv, JsonLines, Since, Until
from positioning.cli.times import clock_time, duration_s
from positioning.core.errors import UnavailableError
from positioning.core.records import Alert, RuleKind

if TYPE_CHECKING:
    from positioning.rpc.channels import Connection

app = typer.Typer()
rule = typer.Typer(help="List and edit the rules that raise alerts.", no_args_is_help=True)
webhook = typer.Typer(help="List and edit the addresses that rules call.", no_args_is_help=True)
app.add_typer(rule, name="rule")
app.add_typer(webhook, name="webhook")

Id = Annotated[str, typer.Argument(metavar="ID")]
Name = Annotated[str, typer.Argument(help="By which rules name it.")]


@app.command()
@connected
def alerts(
    connection: "Connection",
    since: Since = None,
    until: Until = None,
    after: Annotated[
        int | None, typer.Option(metavar="ID", min=0, max=2**63 - 1, help="After this alert.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Print alerts as they come.")] = False,
    csv: Csv = False,
    json: JsonLines = False,
) -> None:
    """Print the alerts that the site's rules have raised."""
    if follow and (csv or (since, until) != (None, None)):
        raise typer.BadParameter("--follow takes only --after and --json")
    with client_for(connection) as client:
        if follow:
            found = client.watch_alerts(after_id=after)
        else:
            found = client.alerts(after_id=after or 0, since=since, until=until)
        if csv:
            printing.print_csv(Alert, found)
            return
        for alert in found:
            print(printing.json_line(alert) if json else _line(alert), flush=follow)


def _line(alert: Alert) -> str:
    notes = ["still so"] * (alert.ended_at is None)
    if alert.delivery_fault:
        notes.append(f"webhook {alert.delivery}: {alert.delivery_fault}")
    note = f"  ({'; '.join(notes)})" if notes else ""
    return f"{alert.id:6}  {clock_time(alert.time)}  {alert.rule}: {alert.text}{note}"


@rule.command("list")
@connected
def list_rules(connection: "Connection", json: Json = False) -> None:
    """List the site's rules."""
    from positioning.client.editing import fetch_site

    with client_for(connection) as client:
        rules = [each.model_dump() for each in fetch_site(client)[0].site.rules]
    if json:
        print(dumps(rules, indent=2))
    elif rules:
        rows = [each | {"for_s": each["for_s"] and f"{each['for_s']:.10g}"} for each in rules]
        printing.print_table(list(rules[0]), [[cell or "" for cell in r.values()] for r in rows])
    else:
        warn(["the site has no rules; add one with `positioning rule set`"])


@rule.command("set")
@connected
def set_rule(
    connection: "Connection",
    id_: Id,
    when: Annotated[RuleKind, typer.Option(help="What raises an alert.")],
    device: Annotated[str | None, typer.Option(help="A listed device; else any.")] = None,
    group: Annotated[str | None, typer.Option(help="Any device of this group.")] = None,
    zone: Annotated[str | None, typer.Option(metavar="ID", help="A zone; else any.")] = None,
    anchor: Annotated[str | None, typer.Option(metavar="ID", help="An anchor; else any.")] = None,
    for_: Annotated[
        float | None,
        typer.Option(
            "--for", metavar="TIME", parser=duration_s, help="Once it has lasted so long."
        ),
    ] = None,
    webhook: Annotated[str | None, typer.Option(metavar="NAME", help="A webhook to call.")] = None,
) -> None:
    """Add a rule to the site, or replace it."""
    from positioning.client.editing import editing
    from positioning.site.identity import Identities
    from positioning.site.layout import zone_id

    with client_for(connection) as client:
        with editing(client) as (file, editor):
            device = device and Identities(file.site).device(device)
            zone = zone and zone_id(file.site.zones, zone)
            about = {"device": device, "group": group, "zone": zone, "anchor": anchor}
            editor.put("rules", id_, {"when": when, **about, "for_s": for_, "webhook": webhook})
        if group and not any(group in each.groups for each in file.site.devices or ()):
            warn(
                [f"no device is in the group {group!r} yet; see `positioning device name --group`"]
            )
        if webhook and webhook not in [each.name for each in client.webhooks()]:
            warn([f"there is no webhook {webhook!r} yet; see `positioning webhook set`"])


@rule.command("remove")
@connected
def remove_rule(connection: "Connection", id_: Id) -> None:
    """Remove a rule. Its alerts stay."""
    from positioning.client.editing import editing

    with client_for(connection) as client, editing(client) as (_, editor):
        editor.remove("rules", id_)


@webhook.command("list")
@connected
def list_webhooks(connection: "Connection", json: Json = False) -> None:
    """List the webhooks. --json has their secrets too."""
    with client_for(connection) as client:
        found = client.webhooks()
    if json:
        printing.print_json(found)
    elif found:
        printing.print_table(["name", "address"], [[each.name, each.url] for each in found])
    else:
        warn(["there are no webhooks; add one with `positioning webhook set`"])


@webhook.command("set")
@connected
def set_webhook(
    connection: "Connection",
    name: Name,
    url: Annotated[
        str, typer.Argument(metavar="URL", help="Or -, to keep a secret one off the command line.")
    ],
) -> None:
    """Add a webhook or change its address, and print the secret that signs its calls."""
    with client_for(connection) as client:
        print(client.set_webhook(name, sys.stdin.readline() if url == "-" else url))


@webhook.command("remove")
@connected
def remove_webhook(connection: "Connection", name: Name) -> None:
    """Remove a webhook."""
    with client_for(connection) as client:
        client.remove_webhook(name)


@webhook.command("test")
@connected
def try_webhook(connection: "Connection", name: Name) -> None:
    """Have the server call a webhook with a sample alert."""
    with client_for(connection) as client:
        if fault := client.test_webhook(name):
            raise UnavailableError(f"the webhook {name!r} failed: {fault}")
    typer.echo("it answered", err=True)
