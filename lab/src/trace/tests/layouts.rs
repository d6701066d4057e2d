//! Files in none of the formats, and files that are no traces.

use super::*;

fn with_columns(columns: &str, text: &str) -> Result<Trace, Error> {
    let file = file(text);
    let trace = TraceSource::new(file.path()).columns(columns.parse()?).open()?;
    assert_eq!(play(&trace, 100).0, SAMPLE_REQUESTS, "{columns}");
    Ok(trace)
}

#[test]
fn named_columns_read_any_delimited_table() {
    let in_order = "_,time:ms,op,offset:sectors,,size:kib";
    let by_heading = "length=Size in bytes,time:s=when,offset:4096=PAGE,op=2,read=0,write=1";
    let far = format!("{}R,16,16,0\n{0}W,64,8,1500\n", "x,".repeat(20));
    for (columns, text) in [
        (in_order, "\"a, \"\"b\"\";\",0.5,R,16,,8\n\"c\n\n# d\",\"2\",write,64,3.5\",4,more\n"),
        (in_order, "My trace\nWho|When|What|Where||KiB\na b|0.5|R|16||8\nc|1|Flush|||\n|2|W|64||4"),
        (in_order, "a b\t0.5\tR\t16\t\t8\nc, d\t2\tW\t64\t\t4\n"),
        (in_order, "\"a b\"  0.5 R 16 - 8\n\"\" 2 W 64 - 4\n"),
        (
            by_heading,
            "A title of many words\nWhen;Kind;Page;\"Size in bytes\"\n1;0;2;8192\n1.0015;1;8;4096",
        ),
        (
            r#""time:us=Issued, at",op=2,lba=3,sectors=Len "B" x"#,
            "\"Issued, at\",op,lba,\"Len \"\"B\"\" x\"\n0,R,16,16\n1500,W,64,8\n",
        ),
        ("op=21,lba=22,sectors=23,time:us=24", &far),
    ] {
        assert!(with_columns(columns, text).unwrap().description().starts_with("columns "));
    }
}

#[test]
fn wrong_columns_say_what_would_be_right() {
    let table = "when,what,where,size\n1,7,0,512\n";
    for (columns, expected) in [
        ("time,op,offset,length", "time:ms"),
        ("time:s,op,offset", "there is no length"),
        ("time:s,op,ofset,length", "\"ofset\" is none of"),
        ("time:h,op,offset,length", "no time unit"),
        ("time:s,op,offset:0,length", "the unit \"0\""),
        ("time:s,op,offset,size,length", "length is named twice"),
        ("time:s,op,offset=2,length=4", "are one column"),
        ("time:s=0,op,offset,length", "numbered from 1"),
        ("time:s,op,offset,length", "line 2: the operation \"7\" is none of"),
        ("time:s,op,offset,_,length,read=7", "line 2: the length is column 5"),
        ("time:s,op,offset,length=bytes", "line 1: no heading \"bytes\""),
    ] {
        let message = with_columns(columns, table).unwrap_err().to_string();
        assert!(message.contains(expected), "{columns}: {message}");
    }
}

#[test]
fn a_table_of_unknown_layout_is_not_taken_for_a_format() {
    for text in [
        "0.5,8192,4096,R,0\n",
        "100,8192,4096,Read,0,a,b,c\n900,0,4096,Write,0,a,b,c\n",
        "100,R,8192,4096,0\n900,W,0,4096,0\n",
        "100,0,R,8192,4096\n",
        "100,0,1,8192,4096\n",
        "100,R,8192,4096\n",
        "disk,offset,size,op,time\n0,8192,4096,R,0.5\n",
        "ts,rw,offset,len,dev\n1,R,8192,4096,0\n",
    ] {
        assert!(refusal(text).contains("--columns"), "{text}: {}", refusal(text));
    }
}

#[test]
fn the_hint_offers_seconds_and_they_apply() {
    let file = file("50.00 0 8 8 1\n50.02 0 8 8 0\n");
    let hint = source(&file, None).open().unwrap_err().to_string();
    assert!(hint.contains("ms or s") && hint.ends_with(", 50 if s"), "{hint}");
    assert_eq!(source(&file, Some(TimeUnit::Seconds)).open().unwrap().counts().duration_s, 0.02);
}

#[test]
fn what_is_skipped_or_untimed_is_noted() {
    let (_, notes) = play_us("1.5,,,0,0,512\n1.6,0.1,R,0,0,512\n", 100);
    assert!(notes.contains("no recorded operation, skipped: 1."), "{notes}");
    let (played, notes) = play_us("fio version 2 iolog\nf read 0 512\nf write 0 512\n", 100);
    assert!(played.len() == 2 && notes.contains("arrive at once"), "{notes}");
}

#[test]
fn endless_filler_is_refused_where_it_passes_a_mebibyte() {
    for (start, filler) in
        [("", "\n"), ("0 0 8 8 1\n", "#\n"), ("8,0 0 1 0.1 9 Q W 8 + 8\n", "prose\n")]
    {
        // Only a refusal near the start comes before the stream's broken end.
        let mut bytes =
            gzip(format!("{start}{}", filler.repeat((2 << 20) / filler.len())).as_bytes());
        bytes.truncate(bytes.len() - 6);
        assert!(refusal(&bytes).contains("it is not a trace"), "{}", refusal(&bytes));
    }
}
