import numpy as np
import pytest

from sdcjax.corpus import load_corpus
from sdcjax.errors import InputError

FORMS = {
    "plain": "path,text,speaker\nmy audio/a.wav,YES NO,ann\nb.wav,CAFÉ,bob\n",
    "tabs": "path\ttext\tspeaker\nmy audio/a.wav\tYES NO\tann\nb.wav\tCAFÉ\tbob",
    "excel": "\ufeffsep=;\r\npath;text;speaker;\r\nmy audio\\a.wav;YES, NO;ann;\r\n;;;\r\n"
    "b.wav;CAFÉ;bob;\r\n",
    "title": "My corpus,,\n\n Path , TEXT ,Speaker\nmy audio/a.wav, YES\u00a0NO ,ann\n"
    "# a remark\nb.wav,CAFÉ,bob",
    "quoted": '"speaker","text","path"\n"ann","Yes,\n""no""!","my audio/a.wav"\n'
    "bob,cafe\u0301,b.wav",
    "stray quotes": 'path\ttext\tspeaker\nmy audio/a.wav\t"Yes no\tann\nb.wav\tcafé"\tbob',
    "speech in quotes": 'path\ttext\tspeaker\nmy audio/a.wav\t"Yes" no\tann\nb.wav\tcafé\tbob',
    "common voice": "client_id\tpath\tsentence\nann\tmy audio/a.wav\tYes, no.\nbob\tb.wav\tCafé?",
    "camel case": "audioFilePath,Transcript,SpeakerID\nmy audio/a.wav,YES NO,ann\nb.wav,CAFÉ,bob",
    "nested json": '{"audio": {"path": "my audio/a.wav"}, "words": ["YES", "NO"], "spkId": "ann"}\n'
    '{"wav": {"file": "b.wav"}, "text": "CAFÉ", "speaker": "bob"}',
    "concatenated": "path,text,speaker\nmy audio/a.wav,YES NO,ann\n"
    "path,text,speaker\nb.wav,CAFÉ,bob\nb.wav,CAFÉ,bob",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_utterances(write, form):
    first, second = write("my audio/a.wav"), write("b.wav")
    write("lexicon.txt", "YES Y\nNO N\nCAFÉ K")
    corpus = load_corpus(write("list.csv", FORMS[form]))
    assert corpus.splits == () and corpus.split("test") == corpus.split("train")
    assert [(u.id, u.path, u.words, u.speaker) for u in corpus.split("test")] == [
        ("a", first, ("YES", "NO"), "ann"),
        ("b", second, ("CAFÉ",), "bob"),
    ]


def test_splits_segments_and_equal_file_names(write):
    rows = "x/a.wav,A,Train,0,1.5\nx/a.wav,B,training,1.5,2\ny/a.wav,C,validation,,\nb.wav,D,test,,"
    corpus = load_corpus(write("list.csv", "path,text,split,start,end\n" + rows))
    assert corpus.splits == ("train", "dev", "test")
    assert [(u.start, u.end) for u in corpus.split("train")] == [(0, 1.5), (1.5, 2)]
    assert len({u.id for split in corpus.splits for u in corpus.split(split)}) == 4
    with pytest.raises(InputError, match="no split 'tset', only train, dev, test"):
        corpus.split("tset")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "list.csv: the manifest is empty"),
        ("path,text\n", "no usable utterances"),
        ("a.wav,YES\n", "needs a header"),
        ("path,text,text\na.wav,A,B", "list.csv:1: there are two 'text' columns"),
        ("path,text\na.wav,YES\na.wav,NO", "list.csv:3: duplicate id 'a'"),
        ("path,text\na.wav,YES, NO", "list.csv:2: 3 cells under 2 columns"),
        ("a|yes|ann\nb|no|ann", "either of 'yes' and 'ann' could be the text"),
        ("path,text,start\na.wav,YES,soon", "list.csv:2: start and end"),
        ("path,text\na.wav,CAFÉ".encode("cp1252"), "list.csv:2: .*code page"),
    ],
)
def test_an_ambiguous_manifest_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        load_corpus(write("list.csv", content))


@pytest.mark.parametrize(
    "columns, cells",
    [
        ("start_time,end_time", "1.5,2"),
        ("offset,duration", "1.5,0.5"),
        ("Start (s),Stop (s)", "1.5,2"),
        ("beginTime,endTime,duration", "1.5,2,0.5"),
        ("tbeg,tdur", "1.5,.5"),
        ("onset,offset", "1.5,2"),
        ("from,to", '"1,5",2'),
        ("segment_start,segment_end", "00:00:01.500,0:02"),
        ("start_ms,duration_ms", "1500,500"),
        ("start,end", "1500 ms,2s"),
        ("t0,t1", "+1.5,2 seconds"),
        ("stime,etime", "0 days 00:00:01.500000,0 days 00:00:02"),
        ("turn_start_us,turn_end_us", "1500000,2000000"),
        ("start,audio_duration,segment_duration", "1.5,9,0.5"),
        ("start_sample,end_sample", "24000,32000"),
        ("duration,start,stop", "0.5,24000,32000"),
    ],
)
def test_time_columns_in_their_usual_spellings(write, columns, cells):
    write("a.wav")
    (u,) = load_corpus(write("m.csv", f"path,text,{columns}\na.wav,YES,{cells}")).split("test")
    assert (u.start, u.end, u.recording) == (1.5, 2, "a")


@pytest.mark.parametrize("duration, end", [(3, None), (2.6, None), (3000, None), (1.25, 1.25)])
def test_a_duration_alone_cuts_only_a_clearly_longer_file(write, caplog, duration, end):
    write("a.wav", np.zeros(48000))
    row = f'{{"audio_filepath": "a.wav", "duration": {duration}, "text": "YES"}}'
    assert load_corpus(write("m.json", row)).split("test")[0].end == end
    assert ("only that much" in caplog.text) == (end is not None)


def test_times_inside_a_json_object_are_used(write):
    write("a.wav")
    row = '{"u": {"wav": {"file": "a.wav", "start": 800, "stop": 4000}, "length": 0.2, "wrd": "A"}}'
    (u,) = load_corpus(write("m.json", row)).split("test")
    assert (u.id, u.start, u.end) == ("u", 0.05, 0.25)


@pytest.mark.parametrize(
    "columns, cells, notice",
    [
        ("start_of_turn", "1", "'start_of_turn' is not used"),
        ("start,end_of_turn", "1,2", "'end_of_turn' is not used"),
        ("anfang,ende", "1.5,2", "'anfang' is not used"),
        ("part", "0:01.5-0:02", "'part' is not used"),
        ("start,end", "NaN,1", "m.csv:2: has an end but no start"),
        ("down_votes,up_votes,t1,recorded,snr", "0,2,7,2020-01-02,12.5", None),
    ],
)
def test_an_unused_column_that_seems_to_hold_times_is_named(write, caplog, columns, cells, notice):
    (u,) = load_corpus(write("m.csv", f"path,text,{columns}\na.wav,YES,{cells}")).split("test")
    assert notice in caplog.text if notice else (u.start, u.end, caplog.text) == (0, None, "")


@pytest.mark.parametrize("cells, splits", [("train test", ("train", "test")), ("train read", ())])
def test_another_column_divides_the_corpus_if_it_names_only_splits(write, cells, splits):
    rows = "".join(f"\n{cell}.wav,YES,{cell}" for cell in cells.split())
    assert load_corpus(write("m.csv", "path,text,subset" + rows)).splits == splits


def test_a_speaker_is_one_in_any_unicode_form_and_a_near_namesake_is_named(write, caplog):
    rows = "path,text,speaker\na.wav,A,Zoé\nb.wav,B,Zoe\u0301\nc.wav,C,zoé"
    utterances = load_corpus(write("m.csv", rows)).split("test")
    assert [u.speaker for u in utterances] == ["Zoé", "Zoé", "zoé"]
    assert "'Zoé' and 'zoé' count as two speakers" in caplog.text


def test_letters_and_the_bigram_come_from_the_training_text_alone(write, caplog):
    rows = "a.wav,Go on,train\nb.wav,go go,train\nc.wav,GO ZIP,test"
    corpus = load_corpus(write("list.csv", "path,text,split\n" + rows))
    assert corpus.split("test")[0].words == ("go", "ZIP")
    assert "letters" not in caplog.text
    assert corpus.lexicon.phones == ("g", "n", "o")
    assert "letters are the units" in caplog.text
    assert corpus.language_model.words == ("<s>", "</s>", "go", "on")


def test_case_may_differ_between_transcript_lexicon_and_language_model(write):
    lm = write("mine", "\\data\\\nngram 1=3\n\\1-grams:\n-1 <s>\n-1 </s>\n-1 yes\n\\end\\")
    write("lexicon.txt", "OTHER O")
    corpus = load_corpus(write("list.csv", "path,text\na.wav,Yes"), write("words", "YES Y"), lm)
    assert corpus.split("train")[0].words == corpus.language_model.words[2:] == ("YES",)
