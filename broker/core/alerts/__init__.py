"""Tells people: what there is to tell, in which words, and when. It knows no mail or chat."""
