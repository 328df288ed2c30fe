"""Field books written from rows of keywords."""

import csv

from plumbwatch.config.table import TableOptions
from plumbwatch.drivers.files.field_book import Sigmas, read_field_books
from plumbwatch.processing.tower.survey import tower_survey
from plumbwatch.processing.units import ARCSEC, MM


def row(observation, section="", **more):
    return {"observation": observation, "section": section, **more}


def write_book(folder, rows):
    path = folder / "book.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for one in rows for key in one)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def survey(folder, rows, sigma_mm=5, sigma_arcsec=5):
    sigmas = Sigmas(sigma_mm * MM, sigma_arcsec * ARCSEC, is_stated=True)
    towers = [
        tower_survey(book)
        for book in read_field_books(write_book(folder, rows), TableOptions(angles="deg"), sigmas)
    ]
    return towers if len(towers) > 1 else towers[0]
