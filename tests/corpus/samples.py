"""One corpus in many layouts: Ann says YES NO, and Bob says GO. `None` stands for audio."""

import json


def textgrid(tiers, end=0.5, short=False):
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [f"xmax = {end}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, intervals) in enumerate(tiers.items(), 1):
        lines += [f"item [{number}]:", 'class = "IntervalTier"', f'name = "{name}"', "xmin = 0"]
        lines += [f"xmax = {end}", f"intervals: size = {len(intervals)}"]
        for index, (first, last, text) in enumerate(intervals, 1):
            lines += [f"intervals [{index}]:", f"xmin = {first}", f"xmax = {last}"]
            lines += [f'text = "{text}"']
    if short:
        lines[3:] = [line.split("= ")[-1].removeprefix("tiers? ") for line in lines[3:]]
        lines = [line for line in lines if not line.endswith(":")]
    return "\n".join(lines) + "\n"


ROWS = [
    {"audio_filepath": "a.wav", "duration": 0.5, "text": "yes no", "speaker": "ann"},
    {"audio_filepath": "b.wav", "duration": 0.5, "text": "go", "speaker": "bob"},
]
BOTH = {"a.wav": None, "b.wav": None}
# The first file of each is the one that its reader parses.
LAYOUTS = {
    "manifest": {
        "manifest.csv": 'path,text,speaker,start,end\na.wav,"Yes, no",ann,0,0.5\nb.wav,go,bob,,\n',
        **BOTH,
    },
    "common voice": {
        "test.tsv": "client_id\tpath\tsentence_id\tsentence\tup_votes\tsegment\n"
        'ann\ta.mp3\t0f\t"Yes, no.\t2\t\nbob\tb.mp3\t1e\tGo!"\t3\t\n',
        "validated.tsv": "client_id\tpath\tsentence\nann\ta.mp3\tYes, no.\n",
        "clip_durations.tsv": "clip\tduration[ms]\na.mp3\t500\n",
        "clips/a.mp3": None,
        "clips/b.mp3": None,
    },
    "nemo": {"test_manifest.json": "".join(json.dumps(row) + "\n" for row in ROWS), **BOTH},
    "json list": {"manifest.json": json.dumps(ROWS, indent=2), **BOTH},
    "ljspeech": {
        "metadata.csv": 'a|"Y, N"|"Yes, no"\n"b"|"Go."|"Go."|\n',
        "README": "About it",
        "wavs/a.wav": None,
        "wavs/b.wav": None,
    },
    "libritts": {
        "test-clean/ann/7/ann_7_1.normalized.txt": "Yes, no.",
        "test-clean/ann/7/ann_7_1.original.txt": "Y, N.",
        "test-clean/ann/7/ann_7.trans.tsv": "ann_7_1\tY, N.\tYes, no.\n",
        "test-clean/ann/7/ann_7_1.wav": None,
        "test-clean/bob/8/bob_8_1.normalized.txt": "Go!",
        "test-clean/bob/8/bob_8_1.wav": None,
        "SPEAKERS.txt": "; speakers",
    },
    "libritts tables": {
        "test-clean/ann/7/ann_7.trans.tsv": "ann_7_1\tY, N.\tYes, no.\n",
        "test-clean/ann/7/ann_7_1.wav": None,
        "test-clean/bob/8/bob_8.trans.tsv": "bob_8_1\tGo!\tGo!\n",
        "test-clean/bob/8/bob_8_1.wav": None,
    },
    "librispeech": {
        "test-clean/ann/7/ann-7.trans.txt": "ann-7-1 YES NO\n",
        "test-clean/ann/7/ann-7-1.flac": None,
        "test-clean/bob/8/bob-8.trans.txt": "bob-8-1 GO\n",
        "test-clean/bob/8/bob-8-1.flac": None,
    },
    "vctk": {
        "txt/ann/ann_001.txt": "Yes, no.\n",
        "txt/bob/bob_001.txt": "Go.\n",
        "speaker-info.txt": "ID AGE",
        "wav48_silence_trimmed/log.txt": "trimmed",
        "wav48_silence_trimmed/ann/ann_001_mic1.flac": None,
        "wav48_silence_trimmed/ann/ann_001_mic2.flac": None,
        "wav48_silence_trimmed/bob/bob_001_mic1.flac": None,
    },
    "textgrids": {
        "ann/a.TextGrid": textgrid(
            {
                "words": [(0, 0.2, "yes"), (0.2, 0.3, ""), (0.3, 0.5, "no")],
                "phones": [(0, 0.2, "Y"), (0.2, 0.3, "sp"), (0.3, 0.5, "N")],
            }
        ),
        "z/b.textgrid": textgrid({"bob": [(0, 0.5, 'go ""')]}, short=True).encode("utf-16"),
        "ann/a.wav": None,
        "z/b.wav": None,
    },
    "timed labels": {
        "ann/a.txt": "0.1\t0.2\tyes\n\\\t100\t2000\n0.2\t0.45\tno\n",
        "bob/b.lab": "0 1000000 sil\n1000000 4000000 go -123.5\n",
        "ann/a.wav": None,
        "bob/b.wav": None,
    },
    "timit": {
        "test/ann/a.phn": "0 1600 h#\n1600 4000 y\n4000 8000 n\n",
        "test/ann/a.wrd": "1600 4000 yes\n4000 8000 no\n",
        "test/bob/b.phn": "0 8000 g\n",
        "test/bob/b.txt": "0 8000 Go!\n",
        "test/ann/a.wav": None,
        "test/bob/b.wav": None,
    },
    "kaldi": {
        "segments": "u a 0 0.5 0\nv b 0.0 -1 0\n",
        "wav.scp": "a a.wav\nb b.wav\n",
        "text": "u yes no\nv go\n",
        "utt2spk": "u ann\nv bob\n",
        **BOTH,
    },
    "sphinx": {
        "etc/x_test.transcription": "<s> YES NO(2) </s> (a)\nGO (b)\n",
        "etc/x_test.fileids": "ann/a\nbob/b\n",
        "wav/ann/a.wav": None,
        "wav/bob/b.wav": None,
    },
}
