"""Our own kind of contract for import-linter: a package is entered by its front door."""

from importlinter import Contract, ContractCheck, output


def may_import(importer, imported):
    """A module with a private name in its path is open only to those inside its own package."""
    package = imported.rpartition(".")[0]
    return "._" not in imported or f"{importer}.".startswith(f"{package}.")


class FrontDoors(Contract):
    def check(self, graph, verbose):
        breaches = [
            (importer, imported)
            for importer in sorted(graph.modules)
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if imported.startswith("fedroot.") and not may_import(importer, imported)
        ]
        return ContractCheck(kept=not breaches, metadata={"breaches": breaches})

    def render_broken_contract(self, check):
        for importer, imported in check.metadata["breaches"]:
            output.print_error(f"{importer} -> {imported}")
