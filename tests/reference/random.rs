//! Random documents and queries. They draw on few names and values, so that they meet each other often,
//! and on values that lie at the edges of keys, escapes and number formats.

use serde_json::{Map, Value, json};

/// `n` and `s` are scalars, `t` is a list of them, `o` is an object or a list of objects, and the rest anything.
const FIELDS: [&str; 7] = ["a", "b", "n", "s", "t", "o", "q\"é\\"];
const INNER_FIELDS: [&str; 4] = ["x", "y", "0", "1"];
const PATHS: [&str; 20] = [
    "a", "a", "b", "n", "n", "s", "s", "t", "t", "o", "o.x", "o.x", "o.y", "o.0.x", "a.x", "a.0", "a.x.y",
    "a.1.0", "t.1", "q\"é\\",
];
const STRINGS: [&str; 22] = [
    "",
    "a",
    "A",
    "ab",
    "abc",
    "b",
    "a b",
    "a\u{1}",
    "a\n",
    "1",
    "7",
    "\"",
    "\\",
    "a\\\"]}",
    "%_",
    "it's",
    "é",
    "É",
    "e",
    "\u{ffff}",
    "😀",
    "\u{10ffff}",
];
const REGEXES: [&str; 12] =
    ["^a", "^ab", "^ab?c", "b$", "^a|b", "^$", r"\d", r"\bb", "^é", "^\u{10ffff}", "^x{300}", "[^a-z]"];

pub struct Random(pub fastrand::Rng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.usize(..bound)
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// From `least` to `most` results of `make`.
    pub fn several<T>(&mut self, least: usize, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.0.usize(least..=most)).map(|_| make(self)).collect()
    }

    pub fn number(&mut self) -> Value {
        let small = self.0.i64(-2..6);
        match self.below(12) {
            0 => json!(small as f64),
            1 => json!(small as f64 + 0.5),
            2 => json!(self.pick(&[
                i64::MIN,
                i64::MIN + 1,
                -(1 << 53) - 1,
                1 << 31,
                1 << 53,
                (1 << 53) + 1,
                i64::MAX
            ])),
            3 if self.0.bool() => json!(self.pick(&[1 << 63, u64::MAX - 1, u64::MAX])),
            3 => json!(self.pick(&[
                0.1,
                -0.0,
                5e-324,
                1e-7,
                2f64.powi(53),
                2f64.powi(63),
                2f64.powi(64),
                1e300,
                -1e300
            ])),
            _ => json!(small),
        }
    }

    pub fn string(&mut self) -> Value {
        // Long strings that differ only at their end, past where an index would cut them.
        let stem =
            if self.one_in(12) { "x".repeat(self.pick(&[127, 255, 511, 1023, 3000])) } else { String::new() };
        let choices = if stem.is_empty() && self.0.bool() { STRINGS.len() } else { 6 };
        json!(stem + self.pick(&STRINGS[..choices]))
    }

    pub fn scalar(&mut self) -> Value {
        match self.below(10) {
            0 => Value::Null,
            1 => json!(self.0.bool()),
            2..6 => self.number(),
            _ => self.string(),
        }
    }

    pub fn value(&mut self, depth: usize) -> Value {
        match self.below(6) {
            0 if depth > 0 => self.several(0, 3, |it| it.value(depth - 1)).into(),
            1 if depth > 0 => self.object(depth - 1),
            _ => self.scalar(),
        }
    }

    fn object(&mut self, depth: usize) -> Value {
        self.several(0, 3, |it| (it.pick(&INNER_FIELDS), it.value(depth))).into_iter().collect()
    }

    pub fn id(&mut self) -> Value {
        match self.below(16) {
            0 => json!(self.pick(&[i64::MIN, -1, (1 << 53) + 1, 1 << 53, i64::MAX])),
            1 | 2 => json!(self.pick(&STRINGS)),
            3 => json!(self.below(12).to_string()),
            _ => json!(self.below(60)),
        }
    }

    /// A value of the sort that the documents hold at `path`.
    fn value_at(&mut self, path: &str) -> Value {
        match path {
            "_id" => self.id(),
            "n" if !self.one_in(10) => self.number(),
            "s" if !self.one_in(10) => self.string(),
            "n" | "s" => self.scalar(),
            "t" => self.several(0, 4, Self::scalar).into(),
            "o" if self.0.bool() => self.object(1),
            "o" => self.several(0, 3, |it| it.object(1)).into(),
            _ => self.value(3),
        }
    }

    /// A document without an `_id`.
    pub fn fields(&mut self) -> Map<String, Value> {
        let mut names: Vec<_> = FIELDS.into_iter().filter(|_| !self.one_in(4)).collect();
        self.0.shuffle(&mut names);
        names.into_iter().map(|name| (name.to_owned(), self.value_at(name))).collect()
    }

    pub fn document(&mut self) -> Value {
        [("_id".to_owned(), self.id())].into_iter().chain(self.fields()).collect()
    }

    pub fn path(&mut self) -> &'static str {
        self.pick(&PATHS)
    }

    fn operand(&mut self, path: &str) -> Value {
        if matches!(path, "_id" | "n" | "s") != self.one_in(5) { self.value_at(path) } else { self.scalar() }
    }

    fn operator(&mut self, path: &str, depth: usize) -> Value {
        match self.below(22) {
            0..3 => json!({"$eq": self.operand(path)}),
            3..7 => json!({self.pick(&["$gt", "$gte", "$lt", "$lte"]): self.operand(path)}),
            7..10 => {
                json!({self.pick(&["$gt", "$gte"]): self.operand(path), self.pick(&["$lt", "$lte"]): self.operand(path)})
            }
            10..13 => json!({"$in": self.several(0, 7, |it| it.operand(path))}),
            13 => json!({"$nin": self.several(0, 3, |it| it.operand(path))}),
            14 => json!({"$exists": self.0.bool()}),
            15 => json!({"$regex": self.pick(&REGEXES), "$options": self.pick(&["", "", "i", "m"])}),
            16 => json!({"$all": self.several(0, 2, |it| it.operand(path))}),
            17 if depth > 0 => json!({"$not": self.operator(path, depth - 1)}),
            18 if depth > 0 => json!({"$elemMatch": self.operator(path, depth - 1)}),
            19 if depth > 0 => {
                let fields = self.several(1, 2, |it| (it.pick(&INNER_FIELDS), it.operator("", depth - 1)));
                json!({"$elemMatch": Value::from_iter(fields)})
            }
            _ => match self.below(4) {
                0 => json!({"$ne": self.operand(path)}),
                1 => json!({"$size": self.below(3)}),
                2 => json!({"$mod": [self.pick(&[2, 3, -2]), self.pick(&[0, 1, -1])]}),
                _ => json!({"$type": self.pick(&[
                    "null", "number", "int", "long", "double", "string", "object", "array", "bool",
                ])}),
            },
        }
    }

    /// A filter that leans to the `favoured` paths, such as those of an index.
    pub fn filter(&mut self, favoured: &[&str], depth: usize) -> Value {
        let least = usize::from(!self.one_in(8));
        let most = self.pick(&[1, 1, 2, 3]);
        Value::from_iter(self.several(least, most, |it| match it.below(20) {
            0..3 if depth > 0 => (
                it.pick(&["$or", "$or", "$and", "$nor"]),
                it.several(1, 3, |it| it.filter(favoured, depth - 1)).into(),
            ),
            3 if it.0.bool() => {
                let comparison = it.pick(&["$eq", "$ne", "$lt", "$gte"]);
                ("$expr", json!({comparison: [it.reference(), it.reference()]}))
            }
            choice => {
                let path = if choice == 4 { "_id" } else { it.favoured_path(favoured) };
                (path, if it.one_in(4) { it.operand(path) } else { it.operator(path, 2) })
            }
        }))
    }

    fn favoured_path<'a>(&mut self, favoured: &[&'a str]) -> &'a str {
        if favoured.is_empty() || self.one_in(4) { self.path() } else { self.pick(favoured) }
    }

    /// From `least` to three distinct paths, written `a,-b`.
    pub fn sort(&mut self, least: usize) -> String {
        let most = self.pick(&[1, 1, 2, 3]);
        let paths = self.several(least, most, |it| if it.one_in(12) { "_id" } else { it.path() });
        let distinct = paths.iter().enumerate().filter(|(at, path)| !paths[..*at].contains(path));
        distinct.map(|(_, path)| format!("{}{path}", self.pick(&["", "-"]))).collect::<Vec<_>>().join(",")
    }

    /// Update operators, which may conflict with each other or not fit a document.
    pub fn update(&mut self) -> Value {
        let mut update = json!({});
        for _ in 0..self.pick(&[1, 1, 2]) {
            let path = self.path();
            let list = self.pick(&["t", "t", "t", "a", "o.x"]);
            let (operator, path, operand) = match self.below(18) {
                0..5 => ("$set", path, self.value_at(path)),
                5 => ("$setOnInsert", path, self.value_at(path)),
                6 => ("$unset", path, json!(1)),
                7 | 8 => (self.pick(&["$inc", "$mul"]), self.pick(&["n", "n", path]), self.number()),
                9 => (self.pick(&["$min", "$max"]), path, self.value_at(path)),
                10 => ("$rename", path, json!(self.path())),
                11 => ("$push", list, json!({"$each": self.several(0, 2, |it| it.value(1)), "$slice": -5})),
                12 | 13 => (self.pick(&["$push", "$addToSet"]), list, self.scalar()),
                14 => ("$pop", list, json!(self.pick(&[1, -1]))),
                15 => ("$pull", list, self.operator(list, 1)),
                16 => ("$pullAll", list, self.several(0, 4, Self::scalar).into()),
                _ => ("$set", self.pick(&["_id", "n", "s"]), self.value(1)),
            };
            update[operator][path] = operand;
        }
        update
    }

    fn reference(&mut self) -> String {
        format!("${}", self.path())
    }

    pub fn projection(&mut self) -> Value {
        let keep = self.below(2);
        self.several(1, 3, |it| (it.pick(&["a.x", "b", "n", "s", "t", "o.x", "o.y"]), keep))
            .into_iter()
            .collect()
    }

    /// Stages that no document can make fail. `foreign` is the collection for `$lookup`.
    pub fn pipeline(&mut self, favoured: &[&str], foreign: &str) -> Value {
        let mut stages = self.several(0, 1, |it| json!({"$match": it.filter(favoured, 1)}));
        stages.extend(self.several(1, 3, |it| match it.below(12) {
            0 => json!({"$match": it.filter(favoured, 1)}),
            1 => json!({"$unwind": it.reference()}),
            2 => json!({"$unwind": {
                "path": it.pick(&["$t", "$o", "$a"]), "preserveNullAndEmptyArrays": it.0.bool(), "includeArrayIndex": "i",
            }}),
            3 | 4 => json!({"$sort": Value::from_iter(it.several(1, 2, |it| (it.favoured_path(favoured), it.pick(&[1, -1]))))}),
            5 => json!({"$skip": it.below(5)}),
            6 => json!({"$limit": it.below(12)}),
            7 => json!({"$project": it.projection()}),
            8 => json!({"$project": {"a": it.reference(), "n": {"$ifNull": [it.reference(), 0]}, "t": 1}}),
            9 => json!({"$count": "n"}),
            _ => it.group(&["$min", "$max", "$first", "$last", "$push", "$addToSet"]),
        }));
        // These come last: a sum is exact only within a tolerance, and a joined document has its own times.
        match self.below(6) {
            0 => stages.push(self.group(&["$sum", "$avg"])),
            1 => stages.push(json!({"$lookup": {
                "from": foreign, "localField": self.path(), "foreignField": self.pick(&["_id", "n", "s", "t", "o.x"]), "as": "j",
            }})),
            _ => {}
        }
        stages.into()
    }

    fn group(&mut self, accumulators: &[&str]) -> Value {
        let id = match self.below(4) {
            0 => Value::Null,
            1 => json!({"x": self.reference(), "y": self.reference()}),
            _ => json!(self.reference()),
        };
        json!({"$group": {"_id": id, "n": {"$sum": 1}, "a": {self.pick(accumulators): self.reference()}}})
    }
}
