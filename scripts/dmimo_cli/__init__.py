"""The `dmimo` command. Its subcommands import their work only when they run, so that --help is quick."""

__all__: list[str] = []
