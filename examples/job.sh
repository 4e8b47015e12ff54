#!/bin/sh
#SBATCH --array=1-8
# Each job takes points until the run converges:  sbatch job.sh Rscript fit.R
while true; do
    point=$(boss-asktell ask run.json --budget 200)
    status=$?
    case $status in
        0) ;;
        3 | 4) exit 0 ;; # converged, or the budget is spent
        *) exit $status ;;
    esac
    output=$("$@" $point) || output=NA
    boss-asktell tell run.json $point "$(printf '%s\n' "$output" | tail -n 1)" || exit
done
