"""Small simulated data files, and a short way to ingest them."""

import pandas as pd
import pyreadstat

from svybayes.study import Study, parse
from svybayes.tasks.ingest.stage import ingest


def load(folder, data, columns=(), *, derive=None, design=None, domain=None, analyses=None, data_dir=None, **options):
    """Ingest `data` (a study's `data` section, or just its files) from `folder`, into a warehouse inside it."""
    study = {
        "name": "test",
        "data": data if isinstance(data, dict) else {"files": data},
        "derive": derive,
        "design": design,
        "analyses": analyses or [{"name": "a", "formula": "y ~ 1", "domain": domain}],
    }
    return ingest(
        parse(Study, study, "study"),
        data_dir=data_dir or folder,
        warehouse_dir=folder / "warehouse",
        columns=list(columns),
        **options,
    )


def write(path, **columns):
    """A CSV or XPT file, by the extension. Returns its name."""
    frame = pd.DataFrame(columns)
    if path.suffix.lower() == ".xpt":
        pyreadstat.write_xport(frame.astype(float), str(path), file_format_version=5)
    else:
        frame.to_csv(path, index=False)
    return path.name


def values(column):
    """A column as a list, with None for missing."""
    return [None if pd.isna(value) else value for value in column]
