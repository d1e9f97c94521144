"""The ``sae-ssm`` command."""
