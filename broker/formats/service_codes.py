"""The service codes that need no introduction: HAVE 2.0's, and those that our readers give."""

from broker.formats.fhir.groups.codes import BED_TYPES
from broker.formats.have.v1.coverage import NAMES
from broker.formats.profile import CODES
from broker.model.availability import lineage
from broker.model.service_names import ServiceCodes

_LISTED = (*CODES["service"], *NAMES, *(kind.service for kind in BED_TYPES))
STANDARD = ServiceCodes(parent for code in _LISTED for parent in lineage(code))
