"""The `fedroot deploy` commands that make folders, manage keys, and start a server or a site."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from fedroot._errors import InputError
from fedroot.server import deployment

Server = Annotated[Path, typer.Argument(metavar="SERVER", help="The server's folder.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The site's name.")]


def init(
    address: Annotated[str, typer.Argument(help="HOST[:PORT] at which sites reach the server.")],
    sites: Annotated[list[str], typer.Argument(help="A name for each site.")],
    out: Annotated[Path, typer.Option(help="A new folder for the server's and sites' folders.")],
    own_key: Annotated[
        list[str] | None,
        typer.Option(metavar="SITE", help="A site that makes its own key. May be repeated."),
    ] = None,
    secure: Annotated[
        bool,
        typer.Option("--secure", help="Give each site a strict policy, which requires masking."),
    ] = False,
) -> None:
    """Write a folder for the server and one for each site, with certificates and keys."""
    server, made = deployment.create(
        deployment.Address.parse(address), sites, out, own_key or (), secure
    )
    typer.echo(f"Hand each site its folder, and keep the server's for {server.address}.\n")
    typer.echo(f"server:\n  fedroot deploy start {_quoted(out / 'server')}")
    for name, site in made.items():
        _tell_site(name, out / "sites" / site.path.name, name in (own_key or ()))


def start(
    folder: Annotated[Path, typer.Argument(help="The server's folder, or a site's.")],
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]FILE",
            help="A site's data. Repeat it with names to offer several data sets. "
            "It is remembered for the next start.",
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where the server listens. By default on every interface, at its address's port.",
        ),
    ] = None,
) -> None:
    """Run the server or a site from its folder, until Ctrl-C."""
    opened = deployment.open_folder(folder)
    with deployment.stop_on_signal() as stop:
        if isinstance(opened, deployment.ServerFolder):
            if data:
                raise InputError("The server holds no data. Give --data when starting a site.")
            deployment.run_server(
                opened, stop, deployment.Address.parse(listen) if listen else None
            )
        else:
            if listen is not None:
                raise InputError("A site only connects outward. --listen is for the server.")
            deployment.run_site(opened, stop, data or ())


def status(server: Server) -> None:
    """Show which sites are connected. Run it on the server's machine."""
    folder = deployment.ServerFolder.open(server)
    control = deployment.Control(folder)
    control.require_ready()
    connected, sites = control.connected(), folder.sites()
    for name, key in sites.items():
        state = "connected" if name in connected else "not connected" if key else "has no key yet"
        typer.echo(f"{name:<{max(map(len, sites))}}  {state}")


def keygen(
    site: Annotated[Path, typer.Argument(help="The site's folder.")],
    replace: Annotated[bool, typer.Option("--replace", help="Replace the site's key.")] = False,
) -> None:
    """Make a site's key at the site, so that nobody else ever holds it."""
    folder = deployment.SiteFolder.open(site)
    public = folder.make_key(replace)
    typer.echo(f"Send {site / 'site.pub'} to whoever runs the server, who admits it with:")
    typer.echo(f"  fedroot deploy admit SERVER {_quoted(folder.settings()['name'])} site.pub")
    typer.echo(f"Fingerprint: {deployment.fingerprint(public)}")


def admit(
    server: Server,
    name: Name,
    key: Annotated[Path, typer.Argument(help="The site.pub that the site sent.")],
) -> None:
    """Accept a site's own public key, in place of any earlier key."""
    folder = deployment.ServerFolder.open(server)
    if not key.is_file():
        raise InputError(f"{key} is not a file. Give the site.pub that {name} sent.")
    public = deployment.parse_public_key(key.read_bytes(), str(key))
    folder.admit(name, public)
    fingerprint = deployment.fingerprint(public)
    typer.echo(f"Admitted {name}. Compare the fingerprint with the site's: {fingerprint}")


def add_site(
    server: Server,
    name: Name,
    out: Annotated[Path, typer.Option(help="A new folder for the site.")],
    own_key: Annotated[bool, typer.Option("--own-key", help="The site makes its key.")] = False,
) -> None:
    """Write a folder for one more site. It takes part from the next run on."""
    deployment.ServerFolder.open(server).add_site(name, out, own_key)
    _tell_site(name, out, own_key)


def remove_site(server: Server, name: Name) -> None:
    """Shut a site out, also on a running server."""
    deployment.ServerFolder.open(server).remove_site(name)
    typer.echo(f"Removed {name}.")


def _tell_site(name: str, folder: Path, own_key: bool) -> None:
    typer.echo(f"{name}:")
    if own_key:
        typer.echo(f"  fedroot deploy keygen {_quoted(folder)}")
    typer.echo(f"  fedroot deploy start {_quoted(folder)} --data FILE")


def _quoted(text: object) -> str:
    return shlex.quote(str(text))
