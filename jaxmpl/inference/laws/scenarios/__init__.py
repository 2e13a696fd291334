"""This folder has what truncation, an uncertain origin and imperfect tests add to a fit."""
