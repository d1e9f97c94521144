"""``sae-ssm fit``"""

from __future__ import annotations

import argparse

import sae_ssm
from sae_ssm.choices import AUTO
from sae_ssm.cli import checks, common, geography, models
from sae_ssm.cli.extras import Extras
from sae_ssm.cli.publish import publish


def run(args: argparse.Namespace) -> None:
    names = checks.requests(args)
    previous = sae_ssm.load(args.previous) if args.previous else None
    boundaries = geography.boundaries(args.boundaries, args) if args.boundaries else None
    labels = [args.area, args.names, args.series, args.by, *(args.region or ())]
    data = common.read(args.file, args, labels)
    if args.model == AUTO:
        checks.choosing([args.method], args)
        results = models.choose(data, args)
        checks.plotted(results.model, args)
        extras = Extras(names, args, results.model)
    else:
        model = models.build(args.model, data, args)
        checks.fitting([(model, args.method)], args)
        checks.plotted(model, args)
        extras = Extras(names, args, model)
        extras.rehearse(model)
        results = models.fit(model, args.method, args)
    publish(extras.benchmarked(results), extras, previous, boundaries, args)
