"""A transport for tests that keeps everything which crosses it, and sites with real keys."""

from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec

from fedroot._wire import count_bytes, decode, encode
from fedroot.clients import Ledger, responder
from fedroot.clients._masking import MaskingResponder, SiteKeyring
from fedroot.strategies import Answers, Driver, Exchanges, MaskedTransport, Patience, Transport


def key_pair():
    key = ec.generate_private_key(ec.SECP384R1())
    private = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.OpenSSH, pem.NoEncryption())
    public = key.public_key().public_bytes(pem.Encoding.OpenSSH, pem.PublicFormat.OpenSSH)
    return private, public.decode()


class Wire(Transport):
    """`lose(call, client)` says whether a reply is lost. `seen` has (client, request, reply)."""

    def __init__(self, operators, masked=True, halves=(), lose=lambda call, client: False):
        self.operators, self.masked, self.halves, self.lose = operators, masked, halves, lose
        self.names = [f"site {client:02}" for client in range(len(operators))]
        self.keys = [key_pair() for _ in operators]
        self.roster = {name: pair[1] for name, pair in zip(self.names, self.keys, strict=True)}
        self.ledgers, self.sites, self.seen = [Ledger() for _ in operators], {}, []
        for client in range(len(operators)):
            self.restart(client)

    def restart(self, client):
        site, keyring = (
            responder(self.halves),
            SiteKeyring(self.names[client], self.keys[client][0]),
        )
        self.sites[client] = MaskingResponder(site, keyring) if self.masked else site

    def ask(self, client, request):
        reply, self.ledgers[client] = self.sites[client].answer(
            decode(encode(request)), self.ledgers[client], lambda: self.operators[client]
        )
        return decode(encode(reply))

    def exchange(self, call):
        sound, faults = {}, {}
        for client, own in call.own.items():
            reply = self.ask(client, call.shared | own)
            self.seen.append((client, call.shared | own, reply))
            self.bytes_up += count_bytes(reply | {"ticket": 0})
            if "fault" in reply:
                faults[client] = reply
            elif not self.lose(call, client):
                assert call.form.flaw(reply) is None
                sound[client] = reply
        return Answers(call.form.total(map(sound.get, call.own)), list(sound), faults)

    def exchanges(self, attempts=1, **patience):
        if not self.masked:
            return Exchanges(self, Patience(**patience))
        transport = MaskedTransport(self, roster=self.roster, attempts=attempts)
        return Exchanges(transport, Patience(**patience))


def drive(exchanges, strategy, x0, rounds, each=lambda number: None):
    driver = Driver(strategy, exchanges)
    driver.start(x0)
    for number in range(1, rounds + 1):
        each(number)
        driver.step(number)
    return driver
