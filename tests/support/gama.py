"""Small gama-local files."""

from plumbwatch.drivers.files.gama import read_gama


def element(tag, body="", **attributes):
    written = " ".join(
        f'{name.rstrip("_").replace("__", "-")}="{value}"' for name, value in attributes.items()
    )
    return f"<{tag} {written}>{body}</{tag}>\n"


def write_gama(folder, body, name="net.gkf", network="", parameters='sigma-apr="1" sigma-act="apriori"'):
    defaults = (
        'direction-stdev="10" angle-stdev="10" zenith-angle-stdev="10" azimuth-stdev="10" distance-stdev="2"'
    )
    path = folder / name
    path.write_text(
        '<?xml version="1.0"?>\n<gama-local xmlns="http://www.gnu.org/software/gama/gama-local">\n'
        f"<network {network}>\n"
        f"<parameters {parameters}/>\n<points-observations {defaults}>\n"
        f"{body}</points-observations></network></gama-local>"
    )
    return path


def network(folder, body, planned=False, **options):
    return read_gama(write_gama(folder, body, **options), planned=planned)
