"""Pick PmP, the reflection from the Moho, after Ding, Li, Yang, Ren and Tong's PmPNet."""
