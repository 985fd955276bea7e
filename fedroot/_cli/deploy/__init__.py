"""`fedroot deploy`: runs on several machines."""

import typer

from fedroot._cli import flags
from fedroot._cli.deploy import comparing, runs, setup, site, submitting
from fedroot._cli.deploy.submitting import resume_deployed


def register(app: typer.Typer) -> None:
    deploy = typer.Typer(no_args_is_help=True, help="Run on several machines, one for each site.")
    deploy.command()(flags.with_groups(submitting.rehearse))
    for command in (setup.init, setup.start, setup.status):
        deploy.command()(command)
    deploy.command()(flags.with_groups(submitting.submit))
    deploy.command()(flags.with_groups(comparing.compare))
    deploy.command()(runs.runs)
    deploy.command()(runs.cancel)
    for key_command in (setup.keygen, setup.admit, setup.add_site, setup.remove_site):
        deploy.command(rich_help_panel="Sites and keys")(key_command)
    for own in (site.policy, site.preview, site.approve, site.audit):
        deploy.command(rich_help_panel="At a site")(flags.with_groups(own))
    app.add_typer(deploy, name="deploy")
