#!/bin/sh
#SBATCH --array=1-8
# Each job takes points until the run converges:  sbatch job.sh Rscript fit.R
while point=$(boss-asktell ask run.json --budget 200); do
    output=$("$@" $point) || output=NA
    boss-asktell tell run.json $point "$(printf '%s\n' "$output" | tail -n 1)" || exit
done
