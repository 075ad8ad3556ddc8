"""The query profile of Appendix B: QSB, QSX and the virtual tables of an RTB."""
