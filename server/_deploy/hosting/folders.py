"""The folder that the server keeps, and the folder that each site is handed."""

import json
import re
import shlex
import ssl
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey

from fedroot._errors import InputError
from fedroot._store import cannot_write, check_format, write_whole
from fedroot._wire import mask_groups
from fedroot.clients import write_policy
from fedroot.server._deploy.hosting import keys
from fedroot.server._deploy.hosting.address import Address

# From format 2 on a site has a policy, which an older fedroot would ignore, and named data sets.
FORMAT = 2
SETTINGS = "deployment.json"

SERVER_NOTE = """\
The server of a fedroot deployment. Sites reach it at {address}.
Keep this folder to yourself: server.key is a private key.

In this folder, start the server and leave it running:

    fedroot deploy start .

Then see which sites are connected, and submit a run:

    fedroot deploy status .
    fedroot deploy submit . --target COLUMN --out ../runs/first
"""
SITE_NOTE = """\
The site {name} of a fedroot deployment. It connects to {address} and opens no port to others.
Keep this folder to yourself: site.key is a private key.
{keygen}
In this folder, start the site with its data file and leave it running:

    fedroot deploy start . --data FILE

The rows of FILE stay here, but the summaries and updates that are sent can reveal information
about them. Set this site's rules in policy.toml, and read fedroot's page on privacy first.
The site runs only the fedroot that is installed here, and the packages that its policy names.
"""
KEYGEN_NOTE = """
First make the site's key, and send site.pub to whoever runs the server:

    fedroot deploy keygen .
"""


class Folder:
    """What the two kinds of folder share. Paths are absolute."""

    role: ClassVar[str]

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.authority = self.path / "ca.crt"
        self.home = self.path / "flower"

    @classmethod
    def open(cls, path: Path) -> Self:
        """The folder at `path`, which must be of this kind."""
        folder = open_folder(path)
        if not isinstance(folder, cls):
            raise InputError(f"{path} is a {folder.role}'s folder. Give the {cls.role}'s folder.")
        return folder

    def settings(self) -> dict[str, Any]:
        """The settings as they are on disk now."""
        return _read_settings(self.path)

    def update(self, **changes: Any) -> None:
        """Change some settings, and keep the others."""
        known = self.settings() if (self.path / SETTINGS).exists() else {}
        settings = {"format": FORMAT, "role": self.role} | known | changes
        write_whole(self.path / SETTINGS, json.dumps(settings, indent=2).encode() + b"\n")

    @property
    def address(self) -> Address:
        """Where the sites reach the server."""
        return Address.parse(self.settings()["address"])

    def trust(self) -> ssl.SSLContext:
        """A TLS context that accepts this deployment's server and no other."""
        try:
            return ssl.create_default_context(cafile=self.authority)
        except OSError:
            raise InputError(f"{self.authority} is missing or damaged. Copy it again.") from None


class SiteFolder(Folder):
    """A site's name, its private key, and the certificate by which it knows the server."""

    role = "site"

    @property
    def key(self) -> Path:
        """The private key's file."""
        return self.path / "site.key"

    def private_key(self) -> EllipticCurvePrivateKey:
        """The key with which the site signs."""
        return keys.parse_private_key(self.key.read_bytes(), str(self.key))

    def public_key(self) -> str:
        """The public half of the key, which is also made private again if a copy opened it up."""
        if not self.key.exists():
            command = f"fedroot deploy keygen {shlex.quote(str(self.path))}"
            raise InputError(f"This site has no key yet. Make one with: {command}")
        keep_private(self.key)
        return keys.public_half(self.key.read_bytes(), str(self.key))

    def make_key(self, replace: bool = False) -> str:
        """Write site.key and site.pub, and return the public key."""
        if self.key.exists() and not replace:
            raise InputError(f"{self.key} exists. Add --replace to make a new key in its place.")
        write_whole(self.key, keys.make_site_key(), private=True)
        public = self.public_key()
        write_whole(self.path / "site.pub", f"{public}\n".encode())
        return public


class ServerFolder(Folder):
    """The server's certificate and private key, and the public key of each site."""

    role = "server"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.certificate = self.path / "server.crt"
        self.key = self.path / "server.key"

    def sites(self) -> dict[str, str | None]:
        """Each site's public key by name; None while a site has yet to send its own."""
        return self.settings()["sites"]

    def add_site(self, name: str, out: Path, own_key: bool = False) -> SiteFolder:
        """Write a new site's folder, and admit the key in it unless the site makes its own."""
        _check_names([*self.sites(), name])
        _make_folder(out)
        site = SiteFolder(out)
        site.update(name=name, address=str(self.address))
        write_whole(site.authority, self.authority.read_bytes())
        write_policy(out, secure=self.settings().get("secure", False))
        note = SITE_NOTE.format(name=name, address=self.address, keygen=KEYGEN_NOTE * own_key)
        write_whole(out / "README.txt", note.encode())
        self.update(sites=self.sites() | {name: None if own_key else site.make_key()})
        return site

    def admit(self, name: str, public: str) -> None:
        """Let the site in with this key, in place of any earlier one."""
        sites = self._sites_with(name)
        for other, key in sites.items():
            if key == public and other != name:
                raise InputError(f"That is the key of {other}. Each site needs its own.")
        self.update(sites=sites | {name: public})

    def remove_site(self, name: str) -> None:
        """Forget a site and its key."""
        self.update(sites={k: v for k, v in self._sites_with(name).items() if k != name})

    def _sites_with(self, name: str) -> dict[str, str | None]:
        sites = self.sites()
        check_known([name], sites)
        return sites


def create(
    address: Address,
    names: Sequence[str],
    out: Path,
    own_keys: Collection[str] = (),
    secure: bool = False,
) -> tuple[ServerFolder, dict[str, SiteFolder]]:
    """Write out/server, and a folder under out/sites for each site, strict if `secure`."""
    if address.host in ("0.0.0.0", "::"):
        raise InputError(
            f"The sites cannot connect to {address}. Give the server's own name or IP."
        )
    _check_names(names)
    check_known(own_keys, names)
    if secure:
        mask_groups(len(names))
    _make_folder(out)
    _make_folder(out / "server")
    server = ServerFolder(out / "server")
    certificates = keys.make_certificates(address.host)
    write_whole(server.authority, certificates.authority)
    write_whole(server.certificate, certificates.certificate)
    write_whole(server.key, certificates.key, private=True)
    write_whole(server.path / "README.txt", SERVER_NOTE.format(address=address).encode())
    server.update(address=str(address), sites={}, secure=secure)
    return server, {
        name: server.add_site(name, site_path(out / "sites", name), name in own_keys)
        for name in names
    }


def open_folder(path: Path) -> ServerFolder | SiteFolder:
    """The server's or the site's folder at `path`."""
    return ServerFolder(path) if _read_settings(path)["role"] == "server" else SiteFolder(path)


def site_path(parent: Path, name: str) -> Path:
    """An unused path in `parent` that resembles a site's name and needs no quoting."""
    stem = re.sub(r"\W+", "-", name).strip("-")[:48] or "site"
    path, number = parent / stem, 1
    while path.exists():
        number += 1
        path = parent / f"{stem}-{number}"
    return path


def check_known(asked: Collection[str], names: Collection[str]) -> None:
    """Refuse a site name that is not among `names`."""
    for name in asked:
        if name not in names:
            raise InputError(f"There is no site {name!r}. The sites are: {', '.join(names)}.")


def keep_private(key: Path) -> None:
    """Take away others' access to a private key, which mail and zip files tend to grant."""
    if key.stat().st_mode & 0o077:
        key.chmod(0o600)


def _check_names(names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if not name.strip() or re.search(r"[\x00-\x1f\x7f]", name):
            raise InputError(f"{name!r} cannot name a site. Use one line of printable text.")
        if name in seen:
            raise InputError(f"The site {name!r} is named twice. Each site needs its own name.")
        seen.add(name)


def _make_folder(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not an empty folder. Choose another with --out.")
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def _read_settings(path: Path) -> dict[str, Any]:
    file = path / SETTINGS
    if not file.is_file():
        hint = "Make one with `fedroot deploy init`."
        if (path / "server" / SETTINGS).is_file():
            hint = f"Give {path / 'server'} or a folder in {path / 'sites'}."
        raise InputError(f"{path} is not the folder of a server or a site. {hint}")
    try:
        settings = json.loads(file.read_bytes())
        newer = settings["format"] > FORMAT  # Its keys may be others.
        needed = {"server": ("address", "sites"), "site": ("address", "name")}
        whole = newer or all(key in settings for key in needed[settings["role"]])
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{file} is damaged. Restore it from a copy.")
    check_format(file, settings["format"], FORMAT)
    return settings
