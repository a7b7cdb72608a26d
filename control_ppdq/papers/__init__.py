"""The constructions of the four papers.

Zhang, Tsiotras and Iwasaki: `_adjugate` (the closed form) and `_degree_bound`.
Iwasaki, Tsiotras and Zhang: `_state_feedback` (LMI (69) and the gain (70)).
Tsiotras and Bliman: `_lifting`.
Henrion and others: `_henrion` (positive polynomial matrices).
"""
