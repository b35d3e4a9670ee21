"""Questions that take several clearings: which policy is best, and what if an input changes.

    with flexclear.local(workers=4) as client:
        print(compare(client, request).totals)
        print(sweep(client, request, "up-bid", [0, 2, 4, 6]).totals)

The clearings run side by side on the server's workers. They carry no market id, so none of them
reaches a controller.
"""

from flexclear._extras import require_analysis

require_analysis("flexclear.studies")

from flexclear.studies._compare import compare
from flexclear.studies._study import Study
from flexclear.studies._sweep import sweep

__all__ = ["Study", "compare", "sweep"]
