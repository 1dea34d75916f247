"""The `dosedesign` command."""

from dosedesign.base.threads import start_single_threaded


def main() -> None:
    start_single_threaded()
    try:
        from dosedesign.cli.app import run

        run()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
