# Shell functions for the script that starts each scheduled run. They need only bash 4.2.

# next_time EVERY HH:MM NOW: the first scheduled moment after NOW, both in seconds since 1970.
# It walks along the local clock, so a time that the clocks skip comes at the first moment after
# it, and one that they repeat comes once.
next_time() {
    local every=$1 at=$((10#${2/:/})) now=$3 today past day clock weekday moment fields
    printf -v fields '%(%Y%m%d %H%M)T' "$now"
    today=${fields% *} past=$((10#${fields#* } >= at))
    for ((moment = now - now % 60 + 60; ; moment += 60)); do
        printf -v fields '%(%Y%m%d%H%M%w)T' "$moment"
        day=${fields:0:8} clock=$((10#${fields:8:4})) weekday=${fields:12}
        case $every in
            hour) if ((clock % 100 == at % 100)); then break; else continue; fi ;;
            week) ((weekday == 0)) || continue ;;
            month) [[ $day == *01 ]] || continue ;;
        esac
        ((clock >= at && (day != today || !past))) && break
    done
    echo "$moment"
}

# submit ARGUMENTS: sbatch, tried again while a busy or restarting controller refuses.
submit() {
    local pause
    for pause in ${SEISBATCH_SBATCH_PAUSES:-5 15 45}; do
        sbatch --parsable "$@" && return
        sleep "$pause"
    done
    sbatch --parsable "$@"
}

note() { printf '%(%s)T %s\n' -1 "$*" >>history.log; }
