"""Train from a checkout. `snvrg-train` is the same command once the package is installed."""

from snvrg.cli.train import main

if __name__ == "__main__":
    main()
