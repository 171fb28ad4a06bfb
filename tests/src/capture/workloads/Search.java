import java.io.BufferedReader;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.TreeMap;
import java.util.regex.Pattern;

/** Builds a full-text index of articles.tsv, prints one line and waits. */
public class Search {
    private static final Pattern SEPARATOR = Pattern.compile("[^a-z]+");

    static final class Article {
        final int id;
        final Instant published;
        final String author;
        final List<String> tags;
        final String title;
        final String body;

        Article(String[] fields) {
            id = Integer.parseInt(fields[0]);
            published = Instant.ofEpochSecond(Long.parseLong(fields[1]));
            author = fields[2];
            tags = List.of(fields[3].split(","));
            title = fields[4];
            body = fields[5];
        }
    }

    static final class Posting {
        final Article article;
        final int firstPosition;
        int count;

        Posting(Article article, int firstPosition) {
            this.article = article;
            this.firstPosition = firstPosition;
        }
    }

    private static final Map<String, List<Posting>> byWord = new HashMap<>();
    private static final Map<String, List<Article>> byAuthor = new TreeMap<>();

    private static void add(Article article) {
        byAuthor.computeIfAbsent(article.author, author -> new ArrayList<>()).add(article);
        String[] words = SEPARATOR.split((article.title + " " + article.body).toLowerCase(Locale.ROOT));
        Map<String, Posting> postings = new HashMap<>();
        for (int i = 0; i < words.length; i++) {
            int position = i;
            postings.computeIfAbsent(words[i], word -> new Posting(article, position)).count++;
        }
        postings.forEach((word, posting) -> byWord.computeIfAbsent(word, w -> new ArrayList<>()).add(posting));
    }

    public static void main(String[] args) throws IOException {
        try (BufferedReader reader = Files.newBufferedReader(Path.of("articles.tsv"))) {
            reader.lines().forEach(line -> add(new Article(line.split("\t"))));
        }
        System.out.println(byWord.size() + " words by " + byAuthor.size() + " authors");
        System.in.read();
    }
}
