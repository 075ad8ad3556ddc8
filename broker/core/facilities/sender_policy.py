"""How the statements of one sender are to be judged."""

from typing import NamedTuple

from broker.core.access import Access, Principal


class SenderPolicy(NamedTuple):
    reporter: Principal
    overrides_owner: bool = False  # A coordinator may update any facility without owning it.
    is_fetched: bool = False  # By a feed, so seeing a report again does not confirm it.
    reads_files: bool = False  # Someone saved the file on purpose, so a newer one does confirm it.
    gives_all_it_holds: bool = False  # So a part that it leaves out is withdrawn.

    @classmethod
    def of(cls, reporter: Principal, *, is_update: bool) -> "SenderPolicy":
        if reporter.feed_type:
            return cls(
                reporter,
                is_fetched=True,
                reads_files=reporter.feed_type == "folder",
                gives_all_it_holds=reporter.feed_type in ("upstream", "http"),
            )
        return cls(
            reporter, overrides_owner=reporter.coordinates and (is_update or reporter.updates)
        )

    def as_of_now(self, access: Access) -> "SenderPolicy":
        """Raises Forbidden if a reload has taken the sender's role away since the input arrived."""
        if self.reporter.feed_type and (feed := access.owners.get(self.reporter.name)):
            return self._replace(reporter=feed)  # A merge may have given it another facility.
        if not self.reporter.roles:
            return self  # A sender inside the broker needs no role.
        client = access.still_allows(
            self.reporter, "coordinate" if self.overrides_owner else "publish"
        )
        return self._replace(reporter=client)
