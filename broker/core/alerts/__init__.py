"""What people are alerted to, in which words, and when. It knows no mail or chat."""
