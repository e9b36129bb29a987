# The hooks run the tools in .venv, which `make lint` sets up, so they agree with CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        files: \.(py|ipynb)$
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        files: \.(py|ipynb)$
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(xvae_xr/.*\.py|pyproject\.toml)$
        pass_filenames: false
